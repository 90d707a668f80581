/* The tracer's main loop, and the parts that it calls. */
#ifndef RWSCHED_TRACER_TRACER_H
#define RWSCHED_TRACER_TRACER_H

#include "job/membership.h"
#include "tracer/tasks.h"

#include <signal.h>

/* For the job's monitor, with all signals blocked. Starts a tracer whenever one is needed, and sees
 * that it is never left stopped. With any `pids`, the first takes those, and then answers the job's
 * door: with a refusal, unless it has them all. */
_Noreturn void tracer_keep(const struct membership *membership, const pid_t *pids, size_t count);

/* Takes these processes, their threads and their descendants. Says why not, and returns false, for
 * any that it cannot take. */
bool attach_to_all(const pid_t *pids, size_t count);

/* Takes the thread that is at the job's door, if any. */
void attach_answer_door(void);

/* Has the task stop, though it is in no call. */
void attach_interrupt(struct task *task);

duty *calls_begin(struct task *task);
duty *calls_end(struct task *task, long result);

/* For a task that is about to end. Call it again after each duty. */
duty *calls_wind_up(struct task *task);

/* For what waitid reports and has not consumed. A signal that the task has stopped to take is never
 * consumed, so that it is delivered even if we are killed. */
void stops_handle(const siginfo_t *report);

/* For a task that is back from a worker. */
void stops_resume(struct task *task);

/* Has every task stop once more, and lets it go there. */
void stops_let_go(void);

/* The task is stopped. Returns false if there is no worker, and none can be started. */
bool workers_give(struct task *task, duty *given);

/* A task whose duty is done, or NULL. */
struct task *workers_take_back(void);

/* Ends the waits of all tasks that are with the workers now, free of charge. */
void workers_hurry(void);

#endif
