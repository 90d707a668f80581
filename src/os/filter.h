/* What the process's seccomp filters would do to a system call of ours.
 *
 * A filter that the program installs is seen and kept, and is run on each call before we make it.
 * One that it inherited cannot be read, so os/filter_probe.h finds out call by call. A filter on
 * one thread is taken to be on all. */
#ifndef RWSCHED_OS_FILTER_H
#define RWSCHED_OS_FILTER_H

#include "os/bpf.h"
#include "os/raw_syscall.h"

#include <stdatomic.h>

enum filter_verdict {
    FILTER_ALLOWS,
    FILTER_FAILS, /* with an error, which does no harm */
    FILTER_KILLS, /* or raises a signal, or asks another process */
};

extern _Atomic bool filter_is_on __attribute__((visibility("hidden")));

enum filter_verdict filter_judge(long number, const long arguments[SYSCALL_ARGUMENTS]);

static inline bool filter_allows_array(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    return !filter_is_on || filter_judge(number, arguments) == FILTER_ALLOWS;
}

/* For a call that libc will make for us. Arguments left out are 0. */
#define filter_allows(number, ...)                                                                 \
    filter_allows_array(number, (const long[SYSCALL_ARGUMENTS]){__VA_ARGS__})

/* One thread at a time, just before the kernel is given the program. A NULL one allows only what
 * seccomp's strict mode does. */
void filter_add(const struct sock_filter *program, size_t length);

/* The kernel has refused the program that was added last. */
void filter_remove_last(void);

/* Records what an inherited filter does to a call, whatever its arguments. */
void filter_learn(long number, enum filter_verdict verdict);

#endif
