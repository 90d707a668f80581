#include "os/filter.h"

#include "core/units.h"

#include <linux/audit.h>
#include <string.h>

#if defined(__x86_64__)
#define OWN_ARCHITECTURE AUDIT_ARCH_X86_64
#elif defined(__aarch64__)
#define OWN_ARCHITECTURE AUDIT_ARCH_AARCH64
#else
#define OWN_ARCHITECTURE 0 /* which a filter refuses, so we make no call */
#endif

enum {
    MAX_SYSCALL = 512,
    MAX_PROGRAMS = 256,
    MAX_INSTRUCTIONS = 32768, /* the kernel's limit on all of a thread's filters together */
};

_Atomic bool filter_is_on;

static struct sock_filter instructions[MAX_INSTRUCTIONS];
static uint32_t starts[MAX_PROGRAMS + 1];
static _Atomic uint32_t
    program_count; /* those beyond MAX_PROGRAMS are not kept, and allow nothing */
static _Atomic uint8_t inherited[MAX_SYSCALL];

/* For calls that are allowed whatever their arguments: by how many programs, plus one. */
static _Atomic uint32_t allowed_by[MAX_SYSCALL];

static enum filter_verdict verdict_of(uint32_t result)
{
    const uint32_t action = result & SECCOMP_RET_ACTION_FULL;

    if (action == SECCOMP_RET_ALLOW || action == SECCOMP_RET_LOG)
        return FILTER_ALLOWS;
    return action == SECCOMP_RET_ERRNO ? FILTER_FAILS : FILTER_KILLS;
}

enum filter_verdict filter_judge(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    const size_t index = (size_t)number % MAX_SYSCALL;
    const uint32_t count = program_count;
    enum filter_verdict worst = inherited[index];
    bool used_arguments = false;

    if (allowed_by[index] == count + 1)
        return worst;
    if (count > MAX_PROGRAMS)
        return FILTER_KILLS;

    struct seccomp_data call = {
        .nr = (int)number, .arch = OWN_ARCHITECTURE, .instruction_pointer = (uintptr_t)raw_syscall};

    memcpy(call.args, arguments, sizeof call.args);
    for (size_t i = 0; i < count; i++) {
        const enum filter_verdict verdict = verdict_of(
            bpf_run(instructions + starts[i], starts[i + 1] - starts[i], &call, &used_arguments));

        worst = verdict > worst ? verdict : worst;
    }
    if (worst == FILTER_ALLOWS && !used_arguments)
        allowed_by[index] = count + 1;
    return worst;
}

void filter_add(const struct sock_filter *program, size_t length)
{
    static const struct sock_filter strict[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_write, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    const uint32_t count = program_count;

    if (program == NULL) {
        program = strict;
        length = ARRAY_LENGTH(strict);
    }
    if (count < MAX_PROGRAMS) {
        /* A program that is cut short ends in a kill. */
        length = min_u64(length, MAX_INSTRUCTIONS - starts[count]);
        memcpy(instructions + starts[count], program, length * sizeof *program);
        starts[count + 1] = starts[count] + (uint32_t)length;
    }
    program_count = count + 1;
    filter_is_on = true;
}

void filter_remove_last(void)
{
    program_count--;
    for (size_t i = 0; i < MAX_SYSCALL; i++)
        allowed_by[i] = 0;
}

void filter_learn(long number, enum filter_verdict verdict)
{
    if (verdict != FILTER_ALLOWS) {
        inherited[(size_t)number % MAX_SYSCALL] = (uint8_t)verdict;
        filter_is_on = true;
    }
}
