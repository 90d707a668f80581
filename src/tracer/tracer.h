/* The tracer's main loop, and the parts that it calls. */
#ifndef RWSCHED_TRACER_TRACER_H
#define RWSCHED_TRACER_TRACER_H

#include "job/membership.h"
#include "tracer/tasks.h"

#define TICK (10 * MILLISECOND)

/* The main loop waits for this, which is also how it hears that a task has stopped. */
static inline void wake_main_loop(void)
{
    kill(process.pid, SIGCHLD);
}

/* For the job's monitor, with all signals blocked. Starts a tracer whenever one is needed, and sees
 * that it is never left stopped. With any `pids`, the first takes those, and then answers the job's
 * door: with a refusal, unless it has them all. */
_Noreturn void tracer_keep(const struct membership *membership, const pid_t *pids, size_t count);

/* Takes these processes, their threads and their descendants. Says why not, and returns false, for
 * any that it cannot take. */
bool attach_to_all(const pid_t *pids, size_t count);

/* Takes the thread that is at the job's door, if any. */
void attach_answer_door(void);

/* For what waitid reports and has not consumed. A signal that the task has stopped to take is never
 * consumed, so that it is delivered even if we are killed. */
void stops_handle(const siginfo_t *report);

/* For a task that is back from a worker. */
void stops_resume(struct task *task);

/* Has every task stop once more, and lets it go there. */
void stops_let_go(void);

/* These return whether the task must be billed before it goes on. The last is for a task that is
 * about to end, and is to be called until it returns false. */
bool calls_begin(struct task *task);
bool calls_end(struct task *task, long result);
bool calls_wind_up(struct task *task);

#if defined(__x86_64__)
#define CAN_MEND true

/* Whether a call that has returned this needs a closer look. */
bool mending_may_apply(struct task *task, long result);

/* `signal` is the one that the task has stopped to take, or 0. */
void mend(struct task *task, int signal);

/* At the start of a copy: has it move only `task->part`, unless it clears that. */
void mend_shorten_copy(struct task *task);

/* At the end of such a part: if that was whole, has the rest follow as a call of its own. */
void mend_continue_copy(struct task *task, long result);

/* At the end of an exec: has the program started again, as it was. */
void mend_exec_again(struct task *task);

/* For a task between two parts: has the copy return short, as a handler makes it. */
void mend_end_copy(struct task *task);
#else
#define CAN_MEND false
#define mending_may_apply(task, result) false
#define mend(task, signal) ((void)0)
#define mend_shorten_copy(task) ((task)->part = 0)
#define mend_continue_copy(task, result) ((void)0)
#define mend_exec_again(task) ((void)0)
#define mend_end_copy(task) ((void)0)
#endif

/* Ends the rests that are over, and begins others. Returns when it is next due. */
uint64_t resting_review(uint64_t now);
void resting_wake(struct host *host);

/* For a task that is in no call and is about to go on. */
bool resting_applies(struct task *task);

/* The task is stopped. Returns false if there is no worker, and none can be started. */
bool workers_give(struct task *task, duty *given);

/* A task whose duty is done, or NULL. */
struct task *workers_take_back(void);

/* Ends the waits of all tasks that are with the workers now, free of charge. */
void workers_hurry(void);

/* Pays for the task's legs and for whatever else the kernel has counted, and then prepares the call
 * that it is about to make. */
duty billing_settle;

/* Does the task's duty, in which this thread classifies files as the task's. */
void bill_run(struct task *task);

/* For the file of one leg. Returns false if it has none, or the call passes through. */
bool bill_route(struct task *task, enum direction dir, enum operation operation, uint64_t size,
                struct route *route);

/* The offset given, or else that of the leg's file. */
uint64_t bill_position(const struct task *task, enum direction dir, int64_t given);

/* A path that the task has given to its call, as we can reach it. Returns false if it is empty. */
bool bill_path(const struct task *task, int at, uint64_t address, char path[PATH_MAX]);

/* In the main loop: takes the kernel's counts as they are now. */
void bill_start_meter(struct task *task);

/* Sets the task's charges to what has been counted since. */
void bill_read_meter(struct task *task);

#endif
