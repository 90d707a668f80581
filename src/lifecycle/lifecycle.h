/* The library's start, and the process's forks, execs, sandboxes and exits. */
#ifndef RWSCHED_LIFECYCLE_LIFECYCLE_H
#define RWSCHED_LIFECYCLE_LIFECYCLE_H

#include "process/next.h"

#include <sched.h>
#include <stdbool.h>
#include <stddef.h>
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

void offspring_start(void);

enum start_flag {
    START_SEARCHES = 1, /* as execvp does */
    START_IN_CHILD = 2,
};

/* Makes a call of exec or posix_spawn, whose word at `place` is the environment. `path` is 0 if the
 * program is given by a descriptor. Either may be a bad pointer. */
int offspring_run(const struct next_call *call, long path, size_t place, unsigned flags);

/* Makes a call of system or popen. */
long offspring_run_shell(struct next_call call);

/* These make the program's call of prctl or seccomp, which returns -1 on failure. */
int sandbox_prctl(const struct next_call *call);
long sandbox_seccomp(const struct next_call *call);

/* Makes a call of exec, whose word at `place` is that environment. If the new program will be
 * unable to probe the filter, its environment tells it. */
int sandbox_exec(struct next_call call, size_t place, char *const *environment);

#endif
