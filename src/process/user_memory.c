#include "process/user_memory.h"

#include "os/system.h"
#include "process/signals.h"
#include "process/touch.h"

#include <errno.h>
#include <linux/futex.h>
#include <signal.h>

/* User space never ends below this. Above it, the end depends on the kernel's page tables. */
#if defined(__x86_64__)
#define SURELY_USER_SPACE ((UINT64_C(1) << 47) - 4096)
#else
#define SURELY_USER_SPACE (UINT64_C(1) << 36)
#endif

enum {
    SMALLEST_PAGE = 4096,
};

static bool can_use(uintptr_t word, bool writes)
{
    uint32_t nobody_waits = 0;

    if (touch_is_safe(signals_faults_reach_us))
        return writes ? touch_can_write(word) : touch_can_read(word);
    /* The kernel reads the mask before it rejects the bad `how`. */
    if (!writes)
        return os_syscall(SYS_rt_sigprocmask, -1, (long)word, 0, _NSIG / 8) != -EFAULT;
    /* It atomically adds zero to the word, and wakes waiters there only if it held -1. */
    return os_syscall(SYS_futex, (long)&nobody_waits, FUTEX_WAKE_OP_PRIVATE, 0, 0, (long)word,
                      FUTEX_OP(FUTEX_OP_ADD, 0, FUTEX_OP_CMP_EQ, 0xfff)) != -EFAULT;
}

bool user_can_use(const void *memory, size_t size, bool writes, uintptr_t *known_page)
{
    const uintptr_t first = (uintptr_t)memory;

    if (first + size < first || (size != 0 && first < SMALLEST_PAGE))
        return false;
    for (uintptr_t at = first; at < first + size; at = (at | (SMALLEST_PAGE - 1)) + 1) {
        if (at / SMALLEST_PAGE != *known_page && !can_use(at & ~(uintptr_t)7, writes))
            return false;
        *known_page = at / SMALLEST_PAGE;
    }
    return true;
}

/* The page of the caller's own frame is good, and its variables are often there. */
#define STACK_PAGE ((uintptr_t)__builtin_frame_address(0) / SMALLEST_PAGE)

bool user_can_read(const void *memory, size_t size)
{
    return user_can_use(memory, size, false, &(uintptr_t){STACK_PAGE});
}

bool user_can_write(const void *memory, size_t size)
{
    return user_can_use(memory, size, true, &(uintptr_t){STACK_PAGE});
}

bool user_is_in_range(const void *memory, size_t size)
{
    return size == 0 || (uintptr_t)memory + size <= SURELY_USER_SPACE ||
           (user_can_read(memory, 1) && user_can_read((const char *)memory + size - 1, 1));
}

bool user_can_read_string(const char *string, uintptr_t *known_page)
{
    for (; user_can_use(string, 1, false, known_page); string++) {
        if (*string == '\0')
            return true;
    }
    return false;
}
