#include "process/touch.h"

#include "os/system.h"

enum {
    QUESTIONS_BEFORE_TRUST = 256,
    TOUCHES_PER_CHECK = 1024,
};

static THREAD_LOCAL volatile unsigned questions;
static THREAD_LOCAL volatile int touches_left;

bool touch_is_safe(bool (*faults_reach_us)(void))
{
    if (touches_left > 0) {
        touches_left--;
        return true;
    }
    if (!TOUCH_IS_POSSIBLE || ++questions < QUESTIONS_BEFORE_TRUST)
        return false;
    if (faults_reach_us())
        touches_left = TOUCHES_PER_CHECK;
    questions = touches_left > 0 ? QUESTIONS_BEFORE_TRUST : 0;
    return false;
}

void touch_distrust(void)
{
    touches_left = 0;
    questions = 0;
}

#if defined(__x86_64__)

/* Each faults, if at all, at its first instruction. */
__asm__(".pushsection .text\n"
        ".globl touch_can_read, touch_can_write, touch_refuse\n"
        ".hidden touch_can_read, touch_can_write, touch_refuse\n"
        "touch_can_read:\n"
        "    movl (%rdi), %eax\n"
        "    movl $1, %eax\n"
        "    ret\n"
        "touch_can_write:\n"
        "    lock orl $0, (%rdi)\n"
        "    movl $1, %eax\n"
        "    ret\n"
        "touch_refuse:\n"
        "    xorl %eax, %eax\n"
        "    ret\n"
        ".popsection");

bool touch_refuse(uintptr_t word);

bool touch_recover(const siginfo_t *info, ucontext_t *interrupted)
{
    if (info == NULL || info->si_code <= 0 || interrupted == NULL)
        return false;

    greg_t *const next = &interrupted->uc_mcontext.gregs[REG_RIP];

    if (*next != (greg_t)touch_can_read && *next != (greg_t)touch_can_write)
        return false;
    *next = (greg_t)touch_refuse;
    return true;
}

#endif
