#include "os/system.h"

#include "os/filter.h"
#include "os/text.h"

#include <errno.h>
#include <linux/futex.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/statfs.h>

long os_syscall_array(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    return filter_allows_array(number, arguments) ? raw_syscall(number, arguments) : -ENOSYS;
}

int os_futex_wait_until(_Atomic uint32_t *word, uint32_t expected, const struct timespec *deadline)
{
    const int result = (int)os_syscall(SYS_futex, (long)word, FUTEX_WAIT_BITSET, expected,
                                       (long)deadline, 0, FUTEX_BITSET_MATCH_ANY);

    /* Every caller looks again, so under a filter it can poll. */
    if (result == -ENOSYS)
        os_syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0,
                   (long)&(struct timespec){0, MILLISECOND});
    return result;
}

void os_futex_wake(_Atomic uint32_t *word, int waiters)
{
    os_syscall(SYS_futex, (long)word, FUTEX_WAKE, waiters);
}

void os_change_signal_mask(int how, const sigset_t *signals, sigset_t *old)
{
    os_syscall(SYS_rt_sigprocmask, how, (long)signals, (long)old, _NSIG / 8);
}

void os_block_signals(sigset_t *old)
{
    sigset_t all;

    sigfillset(&all);
    sigdelset(&all, SIGBUS);
    sigdelset(&all, SIGSEGV);
    os_change_signal_mask(SIG_SETMASK, &all, old);
}

long os_write_harmlessly(int fd, const char *text, size_t length)
{
    const uint64_t both = SIGNAL_BIT(SIGPIPE) | SIGNAL_BIT(SIGXFSZ);
    uint64_t saved = 0;
    uint64_t pending = 0;

    os_syscall(SYS_rt_sigprocmask, SIG_BLOCK, (long)&both, (long)&saved, sizeof saved);
    os_syscall(SYS_rt_sigpending, (long)&pending, sizeof pending);

    const long result = os_syscall(SYS_write, fd, (long)text, (long)length);
    const uint64_t raised = SIGNAL_BIT(result == -EPIPE ? SIGPIPE : SIGXFSZ);

    if ((result == -EPIPE || result == -EFBIG) && !(pending & raised))
        os_syscall(SYS_rt_sigtimedwait, (long)&raised, 0, (long)&(struct timespec){0},
                   sizeof raised);
    os_mask_signals(SIG_SETMASK, saved);
    return result;
}

/* Through libc, so that a sanitizer in the process knows of the memory. */
static void *map(size_t size, int flags, int fd)
{
    const int saved_errno = errno;
    const int access = PROT_READ | PROT_WRITE;
    void *const memory = filter_allows(SYS_mmap, 0, (long)size, access, flags, fd)
                             ? mmap(NULL, size, access, flags, fd, 0)
                             : MAP_FAILED;

    errno = saved_errno;
    return memory == MAP_FAILED ? NULL : memory;
}

void *os_map(size_t size)
{
    void *const memory = map(size, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1);

    /* Our tables are sparse: one huge page would multiply what they keep resident. */
    if (memory != NULL)
        os_syscall(SYS_madvise, (long)memory, (long)size, MADV_NOHUGEPAGE);
    return memory;
}

void *os_map_shared(size_t size, int fd)
{
    return map(size, MAP_SHARED | (fd < 0 ? MAP_ANONYMOUS : 0), fd);
}

void os_unmap(void *memory, size_t size)
{
    const int saved_errno = errno;

    if (memory != NULL && filter_allows(SYS_munmap, (long)memory, (long)size))
        munmap(memory, size);
    errno = saved_errno;
}

int os_stat_at(int directory_fd, const char *path, struct stat *status, int flags)
{
    return (int)os_syscall(SYS_newfstatat, directory_fd, (long)path, (long)status, flags);
}

int os_fstat(int fd, struct stat *status)
{
    return fd < 0 ? -EBADF : os_stat_at(fd, "", status, AT_EMPTY_PATH);
}

struct stat os_status(int fd)
{
    struct stat status = {0};

    os_fstat(fd, &status);
    return status;
}

int os_open(const char *path, int flags, mode_t mode)
{
    /* O_NONBLOCK, so that a FIFO with no other end cannot hang the open. */
    return (int)os_syscall(SYS_openat, AT_FDCWD, (long)path,
                           flags | O_CLOEXEC | O_NOCTTY | O_NONBLOCK, mode);
}

void os_close(int fd)
{
    if (fd >= 0)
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

int os_move_high(int fd)
{
    const long high = fd >= 0 ? os_syscall(SYS_fcntl, fd, F_DUPFD_CLOEXEC, HIGH_FD) : fd;

    os_close(fd);
    return (int)high;
}

uint64_t os_file_identity(const struct stat *status)
{
    if (S_ISBLK(status->st_mode))
        return max_u64(status->st_rdev * SCATTER, 1);
    return max_u64(status->st_dev * SCATTER + status->st_ino, 1);
}

uint64_t os_fd_identity(int fd)
{
    struct stat status = {0};

    return os_fstat(fd, &status) == 0 ? os_file_identity(&status) : 0;
}

uint64_t os_path_identity(const char *path)
{
    struct stat status = {0};

    return os_stat(path, &status) == 0 ? os_file_identity(&status) : 0;
}

uint64_t os_resource_limit(int resource, uint64_t otherwise)
{
    uint64_t limits[2] = {otherwise};

    os_syscall(SYS_prlimit64, 0, resource, 0, (long)limits);
    return limits[0];
}

bool os_fd_path(int fd, char *path, size_t size)
{
    char link[48];

    TEXT_JOIN(link, "/proc/thread-self/fd/", figure_of_number((uint64_t)fd).text);

    const long result =
        os_syscall(SYS_readlinkat, AT_FDCWD, (long)link, (long)path, (long)size - 1);

    path[result > 0 ? result : 0] = '\0';
    return result < (long)size - 1;
}

uint32_t os_file_system_type(int fd)
{
    struct statfs file_system = {0};

    os_syscall(SYS_fstatfs, fd, (long)&file_system);
    return (uint32_t)file_system.f_type;
}

unsigned os_node_count(void)
{
    char nodes[256];
    const long length = os_read_system_file("/sys/devices/system/node/online", nodes, sizeof nodes);
    unsigned last = 0;

    /* The list, such as "0-3,5", ends with the highest. */
    for (long i = 0; i < length && nodes[i] != '\n'; i++)
        last = nodes[i] >= '0' && nodes[i] <= '9' ? last * 10 + (unsigned)(nodes[i] - '0') : 0;
    return last + 1;
}

static long read_and_close(int fd, char *buffer, size_t size)
{
    size_t length = 0;
    long result = 1;

    while (length < size && (result > 0 || result == -EINTR)) {
        result = os_syscall(SYS_read, fd, (long)(buffer + length), (long)(size - length));
        if (result > 0)
            length += (size_t)result;
    }
    os_close(fd);
    return result < 0 ? result : (long)length;
}

long os_read_file(const char *path, char *buffer, size_t size)
{
    const int fd = os_open(path, O_RDONLY, 0);

    if (fd < 0)
        return fd;
    /* A pipe is read to its end. */
    os_syscall(SYS_fcntl, fd, F_SETFL, 0);
    return read_and_close(fd, buffer, size);
}

long os_replace_file(const char *path, const char *bytes, size_t length, uid_t owner)
{
    const mode_t mode = S_IRUSR | S_IWUSR | S_IRGRP | S_IROTH;

    os_syscall(SYS_unlinkat, AT_FDCWD, (long)path, 0);

    const int fd = os_open(path, O_WRONLY | O_CREAT | O_EXCL, mode);

    if (fd < 0)
        return fd;
    os_syscall(SYS_fchmod, fd, mode);
    if (owner != (uid_t)-1)
        os_syscall(SYS_fchown, fd, owner, -1);

    const long written = os_write_harmlessly(fd, bytes, length);

    os_close(fd);
    if (written < 0)
        return written;
    return written == (long)length ? 0 : -ENOSPC;
}

long os_read_system_file(const char *path, char *buffer, size_t size)
{
    /* The loader's own flags, which any inherited filter must allow. */
    const int fd = (int)os_syscall(SYS_openat, AT_FDCWD, (long)path, O_RDONLY | O_CLOEXEC);
    const long length = fd < 0 ? fd : read_and_close(fd, buffer, size - 1);

    buffer[length > 0 ? length : 0] = '\0';
    return length;
}

uint64_t os_read_field(const char *path, const char *label)
{
    char text[1024];

    os_read_system_file(path, text, sizeof text);

    const char *const found = strstr(text, label);
    const char *const rest = found != NULL ? found + strlen(label) : "";

    return text_read_number(rest + strspn(rest, " \t"));
}

struct listing os_list(const char *path)
{
    return (struct listing){.fd = os_open(path, O_RDONLY | O_DIRECTORY, 0)};
}

const char *os_next_name(struct listing *listing)
{
    for (unsigned short step; listing->fd >= 0;) {
        if (listing->at == listing->length) {
            listing->length = os_syscall(SYS_getdents64, listing->fd, (long)listing->buffer,
                                         sizeof listing->buffer);
            listing->at = 0;
        }
        if (listing->length <= 0)
            break;

        const char *const entry = listing->buffer + listing->at;
        const char *const name = entry + offsetof(struct dirent64, d_name);

        memcpy(&step, entry + offsetof(struct dirent64, d_reclen), sizeof step);
        listing->at += step;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            return name;
    }
    os_close(listing->fd);
    listing->fd = -1;
    return NULL;
}

void os_set_title(const char *name)
{
    const int fd = os_open("/proc/self/cmdline", O_RDONLY, 0);
    char buffer[1024];
    size_t length = 0;

    for (long more; (more = os_syscall(SYS_read, fd, (long)buffer, sizeof buffer)) > 0;)
        length += (size_t)more;
    os_close(fd);
    os_syscall(SYS_prctl, PR_SET_NAME, (long)name);
    strncpy(program_invocation_name, name, subtract_or_zero(length, 1));
}
