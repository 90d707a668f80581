/* The kernel, reached without passing our own hooks, touching errno or being cancelled. */
#ifndef RWSCHED_OS_SYSTEM_H
#define RWSCHED_OS_SYSTEM_H

#include "core/units.h"

#include <stdatomic.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>

/* The library is loaded at start-up, so its thread-local data needs no look-up or allocation. */
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

enum {
    SYSCALL_ARGUMENTS = 6,
};

long os_syscall_array(long number, const long arguments[SYSCALL_ARGUMENTS]);

/* Returns the result, or -errno. Arguments left out are 0. */
#define os_syscall(number, ...)                                                                    \
    os_syscall_array(number, (const long[SYSCALL_ARGUMENTS]){__VA_ARGS__})

static inline uint64_t os_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

/* The kernel takes NEVER as a time so far off that it needs no timer. */
static inline struct timespec os_timespec(uint64_t time)
{
    return (struct timespec){.tv_sec = (time_t)(time / SECOND), .tv_nsec = (long)(time % SECOND)};
}

void os_sleep(uint64_t duration);

/* Returns 0, -ETIMEDOUT, -EAGAIN or -EINTR. The word may be shared between processes. */
int os_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t deadline);
int os_futex_wait_until(_Atomic uint32_t *word, uint32_t expected, const struct timespec *deadline);
void os_futex_wake(_Atomic uint32_t *word, int waiters);

/* A write of our own, which must not kill the host if the reader has gone or the file is too large.
 * Returns the bytes written, or -errno. */
long os_write_harmlessly(int fd, const char *text, size_t length);

/* Zeroed memory that does not come from the host's allocator, or NULL. */
void *os_map(size_t size);
void os_unmap(void *memory, size_t size);

int os_fstat(int fd, struct stat *status);
void os_close(int fd);

/* What the offset and length of direct I/O must be multiples of, or 0 if the kernel does not say.
 */
uint32_t os_direct_alignment(int fd);

/* Tells open files apart. Never 0, which os_fd_identity returns for a closed descriptor. */
uint64_t os_file_identity(const struct stat *status);
uint64_t os_fd_identity(int fd);

/* NUMA nodes; at least 1. */
unsigned os_node_count(void);

/* Reads up to `size` bytes of a file, and returns how many, or -errno. */
long os_read_file(const char *path, char *buffer, size_t size);

#endif
