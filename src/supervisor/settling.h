/* The supervisor's lock, and settling up outside it for threads, files and processes. Callers of
 * the settling functions do not hold the lock, and may be made to wait. */
#ifndef RWSCHED_SUPERVISOR_SETTLING_H
#define RWSCHED_SUPERVISOR_SETTLING_H

#include "supervisor/tasks.h"

void settling_start(void);
void settling_lock(void);
void settling_unlock(void);

/* For its last call, if that is over or `is_over` says to take it so. */
void settle_task(pid_t id, bool is_over);

/* For the last call on it, which another thread may have made. */
void settle_file(struct open_file *file, pid_t next_user);

/* For all of a process that is ending. */
void settle_process(pid_t pid);

/* For the threads and files that have gone quiet or gone away. */
void settle_idle(void);

/* These give up references. `file` may be NULL. */
void settle_and_release(struct open_file *file);
void settle_and_release_work(const struct work *work);

#endif
