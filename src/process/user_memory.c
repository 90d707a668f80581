#include "process/user_memory.h"

#include "os/system.h"

#include <errno.h>
#include <linux/futex.h>
#include <signal.h>

enum {
    SMALLEST_PAGE = 4096,
    REMEMBERED_PAGES = 32,
    MAY_READ = 1,
    MAY_WRITE = 2,
};

/* A page's address, with the access that was proved in its low bits. */
static THREAD_LOCAL uintptr_t good_pages[REMEMBERED_PAGES];

/* The kernel reads the mask before it rejects the bad `how`. */
static bool kernel_can_read(uintptr_t page)
{
    return page != 0 && os_syscall(SYS_rt_sigprocmask, -1, (long)page, 0, _NSIG / 8) != -EFAULT;
}

/* The kernel atomically adds zero to the word, and wakes waiters there only if it held -1. */
static bool kernel_can_write(uintptr_t word)
{
    uint32_t nobody_waits = 0;

    return os_syscall(SYS_futex, (long)&nobody_waits, FUTEX_WAKE_OP_PRIVATE, 0, 0, (long)word,
                      FUTEX_OP(FUTEX_OP_ADD, 0, FUTEX_OP_CMP_EQ, 0xfff)) != -EFAULT;
}

static bool can_access(const void *memory, size_t size, uintptr_t access)
{
    const uintptr_t first = (uintptr_t)memory;

    if (first + size < first)
        return false;
    for (uintptr_t at = first; at < first + size; at = (at | (SMALLEST_PAGE - 1)) + 1) {
        const uintptr_t page = at & ~(uintptr_t)(SMALLEST_PAGE - 1);
        uintptr_t *const good = &good_pages[page / SMALLEST_PAGE % REMEMBERED_PAGES];

        if (*good == (page | access) || *good == (page | MAY_READ | MAY_WRITE))
            continue;
        if (access == MAY_READ ? !kernel_can_read(page) : !kernel_can_write(at & ~(uintptr_t)3))
            return false;
        *good = page | access;
    }
    return true;
}

bool user_can_read(const void *memory, size_t size)
{
    return can_access(memory, size, MAY_READ);
}

bool user_can_write(const void *memory, size_t size)
{
    return can_access(memory, size, MAY_READ | MAY_WRITE);
}
