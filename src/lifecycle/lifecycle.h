/* The library's start, and the process's forks, execs and exits. */
#ifndef RWSCHED_LIFECYCLE_LIFECYCLE_H
#define RWSCHED_LIFECYCLE_LIFECYCLE_H

#include "process/next.h"

#include <sched.h>
#include <stdbool.h>
#include <stdint.h>

void lifecycle_after_fork(void);

/* Whether a child with these flags has a copy of our memory, thread-local data included. */
static inline bool lifecycle_clone_is_fork(uint64_t flags)
{
    return (flags & (CLONE_VM | CLONE_SETTLS)) == 0;
}

/* Makes a call of unshare or setns, some of whose uses need a process with one thread. */
int lifecycle_enter_namespace(const struct next_call *call);

/* Before any way of ending. */
void lifecycle_before_exit(void);

/* For a thread about to make the exit system call, which runs no destructors. */
void lifecycle_before_thread_exit(int status);

#endif
