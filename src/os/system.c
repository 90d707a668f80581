#include "os/system.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <signal.h>
#include <sys/mman.h>

typedef long syscall_function(long number, ...);

static syscall_function *libc_syscall(void)
{
    static _Atomic(syscall_function *) cached;
    syscall_function *function = atomic_load_explicit(&cached, memory_order_relaxed);

    if (function == NULL) {
        function = __extension__(syscall_function *) dlsym(RTLD_NEXT, "syscall");
        cached = function;
    }
    return function;
}

long os_syscall_array(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    const int saved_errno = errno;
    long result = libc_syscall()(number, arguments[0], arguments[1], arguments[2], arguments[3],
                                 arguments[4], arguments[5]);

    if (result == -1)
        result = -errno;
    errno = saved_errno;
    return result;
}

void os_sleep(uint64_t duration)
{
    const struct timespec time = os_timespec(duration);

    os_syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, (long)&time);
}

int os_futex_wait_until(_Atomic uint32_t *word, uint32_t expected, const struct timespec *deadline)
{
    return (int)os_syscall(SYS_futex, (long)word, FUTEX_WAIT_BITSET, expected, (long)deadline, 0,
                           FUTEX_BITSET_MATCH_ANY);
}

int os_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t deadline)
{
    /* Always with a time-out: without one, SA_RESTART would hide signals from the caller. */
    const struct timespec until = os_timespec(deadline);

    return os_futex_wait_until(word, expected, &until);
}

void os_futex_wake(_Atomic uint32_t *word, int waiters)
{
    os_syscall(SYS_futex, (long)word, FUTEX_WAKE, waiters);
}

long os_write_harmlessly(int fd, const char *text, size_t length)
{
    const struct timespec no_wait = {0};
    sigset_t signals;
    sigset_t saved;
    sigset_t pending;

    sigemptyset(&signals);
    sigaddset(&signals, SIGPIPE);
    sigaddset(&signals, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &signals, &saved);
    sigpending(&pending);

    const long result = os_syscall(SYS_write, fd, (long)text, (long)length);
    const int raised = result == -EPIPE ? SIGPIPE : SIGXFSZ;

    if ((result == -EPIPE || result == -EFBIG) && !sigismember(&pending, raised)) {
        sigemptyset(&signals);
        sigaddset(&signals, raised);
        os_syscall(SYS_rt_sigtimedwait, (long)&signals, 0, (long)&no_wait, _NSIG / 8);
    }
    pthread_sigmask(SIG_SETMASK, &saved, NULL);
    return result;
}

void *os_map(size_t size)
{
    const int saved_errno = errno;
    void *const memory = mmap(NULL, size, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    /* Our tables are sparse: one huge page would multiply what they keep resident. */
    if (memory != MAP_FAILED)
        madvise(memory, size, MADV_NOHUGEPAGE);
    errno = saved_errno;
    return memory == MAP_FAILED ? NULL : memory;
}

void os_unmap(void *memory, size_t size)
{
    const int saved_errno = errno;

    munmap(memory, size);
    errno = saved_errno;
}

/* Not fstat, which TSan reports as a race when we look at a number that another thread closes. */
int os_fstat(int fd, struct stat *status)
{
    if (fd < 0)
        return -EBADF;

    const int saved_errno = errno;
    const int result = fstatat(fd, "", status, AT_EMPTY_PATH) == 0 ? 0 : -errno;

    errno = saved_errno;
    return result;
}

void os_close(int fd)
{
    os_syscall(SYS_close, fd);
}

uint32_t os_direct_alignment(int fd)
{
#ifdef STATX_DIOALIGN
    struct statx status = {0};

    if (os_syscall(SYS_statx, fd, (long)"", AT_EMPTY_PATH, STATX_DIOALIGN, (long)&status) == 0 &&
        (status.stx_mask & STATX_DIOALIGN))
        return status.stx_dio_offset_align;
#endif
    (void)fd;
    return 0;
}

uint64_t os_file_identity(const struct stat *status)
{
    const uint64_t odd_multiplier = UINT64_C(0x9e3779b97f4a7c15);

    return max_u64(status->st_dev * odd_multiplier + status->st_ino, 1);
}

uint64_t os_fd_identity(int fd)
{
    struct stat status;

    return os_fstat(fd, &status) == 0 ? os_file_identity(&status) : 0;
}

unsigned os_node_count(void)
{
    char nodes[256];
    const long length = os_read_file("/sys/devices/system/node/online", nodes, sizeof nodes);
    unsigned last = 0;

    /* The list, such as "0-3,5", ends with the highest. */
    for (long i = 0; i < length && nodes[i] != '\n'; i++)
        last = nodes[i] >= '0' && nodes[i] <= '9' ? last * 10 + (unsigned)(nodes[i] - '0') : 0;
    return last + 1;
}

long os_read_file(const char *path, char *buffer, size_t size)
{
    /* O_NONBLOCK, so that a FIFO with no writer reads as empty instead of hanging the open. */
    const long fd =
        os_syscall(SYS_openat, AT_FDCWD, (long)path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    size_t length = 0;
    long result = 1;

    if (fd < 0)
        return fd;
    os_syscall(SYS_fcntl, fd, F_SETFL, 0);
    while (length < size && (result > 0 || result == -EINTR)) {
        result = os_syscall(SYS_read, fd, (long)(buffer + length), (long)(size - length));
        if (result > 0)
            length += (size_t)result;
    }
    os_close((int)fd);
    return result < 0 ? result : (long)length;
}
