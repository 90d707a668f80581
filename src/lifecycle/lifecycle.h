/* The library's start, and the process's forks, execs and exits. */
#ifndef RWSCHED_LIFECYCLE_LIFECYCLE_H
#define RWSCHED_LIFECYCLE_LIFECYCLE_H

#include "lifecycle/sandbox.h"

#include <sched.h>
#include <stdbool.h>
#include <stdint.h>

void lifecycle_after_fork(void);

/* Whether a child with these flags has a copy of our memory, thread-local data included. */
static inline bool lifecycle_clone_is_fork(uint64_t flags)
{
    return (flags & (CLONE_VM | CLONE_SETTLS)) == 0;
}

/* These bracket unshare and setns, some of whose uses need a process with one thread. The second
 * returns `result`. */
void lifecycle_before_namespace(void);
long lifecycle_after_namespace(long result);

/* These send what is held: before a change to how the kernel would treat it, before exec, and
 * before any way of ending. */
void lifecycle_before_change(void);
void lifecycle_before_exec(void);
void lifecycle_before_exit(void);

/* For a thread about to make the exit system call, which runs no destructors. */
void lifecycle_before_thread_exit(int status);

/* prctl, by either of its routes. `words` are its option and arguments. */
long lifecycle_prctl(const unsigned long words[3], install_function *forward,
                     const void *arguments);

#endif
