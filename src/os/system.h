/* The kernel, reached without passing our own hooks or another library's, touching errno or being
 * cancelled. A call that the process's seccomp filter forbids is not made, and gives -ENOSYS.
 *
 * The rules for code inside a hook. A hook may be entered from a signal handler on a small stack,
 * from the host's allocator, in a vfork child, before our constructor or after our destructor.
 * test/support/check_imports lists all that the library may use of libc, and so enforces the first
 * five.
 *
 *  1. Take no memory from the host's allocator; use os_map.
 *  2. Use no stdio stream, and nothing that reads the locale; use os/text.h and os/log.h.
 *  3. Make system calls through os_syscall, and list them in os/filter_probe.c. libc's functions
 *     come back to us, may be faked by another library, and may be fatal under the program's
 *     seccomp filter. Use NEXT(name) for the program's own call.
 *  4. Add no cancellation point; use os_sleep and os_futex_wait.
 *  5. Never end the host. `assert` does, and so is compiled in only for tests.
 *  6. Keep each stack frame under 12 KiB, as --enable-strict-warnings checks.
 *  7. Thread-local data is THREAD_LOCAL, which needs no allocation.
 *  8. Leave errno as the program's own call left it. The functions of os/ do not touch it.
 *  9. Take no lock that the interrupted code may hold: domain_lock and aio_thread_is_inside tell.
 * 10. Expect never to be returned to. Whatever must be undone needs a guard (process/unwind.h).
 * 11. A vfork child shares our memory but not our descriptors: ask process_is_vfork_child before
 *     changing what is known of one.
 * 12. Never dup the program's files, and open them only through os/reopen.h, since closing the copy
 *     would drop its POSIX locks.
 * 13. Trust nothing in the region: check every index, and bound every loop. */
#ifndef RWSCHED_OS_SYSTEM_H
#define RWSCHED_OS_SYSTEM_H

#include "core/units.h"
#include "os/raw_syscall.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/stat.h>
#include <time.h>

/* The library is loaded at start-up, so its thread-local data needs no look-up or allocation. */
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

enum {
    /* A descriptor that we keep goes here or above, out of the way of the program's. */
    HIGH_FD = 900,
};

long os_syscall_array(long number, const long arguments[SYSCALL_ARGUMENTS]);

/* Returns the result, or -errno. Arguments left out are 0. */
#define os_syscall(number, ...)                                                                    \
    os_syscall_array(number, (const long[SYSCALL_ARGUMENTS]){__VA_ARGS__})

static inline void *word_as_pointer(long word)
{
    return (void *)word; /* NOLINT(performance-no-int-to-ptr) */
}

/* Returns 0, -ETIMEDOUT, -EAGAIN or -EINTR. The word may be shared between processes. */
int os_futex_wait_until(_Atomic uint32_t *word, uint32_t expected, const struct timespec *deadline);
void os_futex_wake(_Atomic uint32_t *word, int waiters);

static inline pid_t os_pid(void)
{
    return (pid_t)os_syscall(SYS_getpid, 0);
}

static inline pid_t os_thread_id(void)
{
    return (pid_t)os_syscall(SYS_gettid, 0);
}

static inline uid_t os_user(void)
{
    return (uid_t)os_syscall(SYS_geteuid, 0);
}

/* In a set as the kernel has it. */
#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))

static inline void os_mask_signals(int how, uint64_t signals)
{
    os_syscall(SYS_rt_sigprocmask, how, (long)&signals, 0, sizeof signals);
}

/* As pthread_sigmask. Either set may be NULL. */
void os_change_signal_mask(int how, const sigset_t *signals, sigset_t *old);

/* Blocks all signals but those of a memory fault, which may be ours to mend. `old` may be NULL. */
void os_block_signals(sigset_t *old);

/* A write of our own, which must not kill the host if the reader has gone or the file is too large.
 * Returns the bytes written, or -errno. */
long os_write_harmlessly(int fd, const char *text, size_t length);

/* Zeroed memory that does not come from the host's allocator, or NULL. */
void *os_map(size_t size);

/* The start of a file; or with -1, zeroed memory that children share. NULL on failure. */
void *os_map_shared(size_t size, int fd);
void os_unmap(void *memory, size_t size); /* which may be NULL */

int os_fstat(int fd, struct stat *status);
/* All zeros on failure. */
struct stat os_status(int fd);

int os_stat_at(int directory_fd, const char *path, struct stat *status, int flags);

static inline int os_stat(const char *path, struct stat *status)
{
    return os_stat_at(AT_FDCWD, path, status, 0);
}

/* Adds O_CLOEXEC, O_NOCTTY and O_NONBLOCK. Returns the descriptor, or -errno. */
int os_open(const char *path, int flags, mode_t mode);
void os_close(int fd); /* which may be negative */

/* As access(2). */
static inline bool os_can_access(const char *path, int mode)
{
    return os_syscall(SYS_faccessat, AT_FDCWD, (long)path, mode) == 0;
}

/* What the offset and length of direct I/O must be multiples of, or 0 if that is unknown. */
uint32_t os_direct_alignment(int fd);

/* Moves a descriptor of ours to HIGH_FD or above. Returns the new one, or else -errno. */
int os_move_high(int fd);

/* Tells open files apart, and is the same for all nodes of one block device. Never 0, which
 * os_fd_identity returns for a closed descriptor. */
uint64_t os_file_identity(const struct stat *status);
uint64_t os_fd_identity(int fd);
uint64_t os_path_identity(const char *path);

/* The soft limit, or `otherwise` if it cannot be had. */
uint64_t os_resource_limit(int resource, uint64_t otherwise);

/* The path that /proc gives for a descriptor, or "". Returns false if it was cut short. */
bool os_fd_path(int fd, char *path, size_t size);

/* The magic number of statfs(2), or 0. */
uint32_t os_file_system_type(int fd);

/* NUMA nodes; at least 1. */
unsigned os_node_count(void);

/* Reads up to `size` bytes of a file, and returns how many, or -errno. */
long os_read_file(const char *path, char *buffer, size_t size);

/* Makes a new file that all may read, in the place of any other. `owner` may be -1. Returns 0 or
 * -errno. */
long os_replace_file(const char *path, const char *bytes, size_t length, uid_t owner);

/* As os_read_file, for a file in /proc or /sys, with fewer calls. It ends the text with a NUL. */
long os_read_system_file(const char *path, char *buffer, size_t size);

/* The number after `label` in such a file, or 0. The label may be "". */
uint64_t os_read_field(const char *path, const char *label);

struct listing {
    int fd;
    long length;
    long at;
    _Alignas(struct dirent64) char buffer[sizeof(struct dirent64)];
};

/* Steps through the names in a directory, but for "." and "..". Go on until the name is NULL,
 * which closes it. */
struct listing os_list(const char *path);
const char *os_next_name(struct listing *listing);

/* The name by which ps and pkill know the process. This overwrites its arguments. */
void os_set_title(const char *name);

#endif
