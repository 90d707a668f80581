/* The library's start, and the process's forks, execs and exits. */
#ifndef RWSCHED_LIFECYCLE_LIFECYCLE_H
#define RWSCHED_LIFECYCLE_LIFECYCLE_H

void lifecycle_after_fork(void);

/* These send what is held: before exec, and before any way of ending. */
void lifecycle_before_exec(void);
void lifecycle_before_exit(void);

/* For a thread about to make the exit system call, which runs no destructors. */
void lifecycle_before_thread_exit(int status);

#endif
