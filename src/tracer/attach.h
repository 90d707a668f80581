/* Taking threads. Each then stops once, at which tracer/mending.h makes good what that did. */
#ifndef RWSCHED_TRACER_ATTACH_H
#define RWSCHED_TRACER_ATTACH_H

#include "tracer/tasks.h"

/* Takes these processes, their threads and their descendants. Says why not, and returns false, for
 * any that it cannot take. */
bool attach_to_all(const pid_t *pids, size_t count);

/* Takes the thread that is at the job's door, if any. */
void attach_answer_door(void);

/* Has the task stop, though it is in no call. */
void attach_interrupt(struct task *task);

#endif
