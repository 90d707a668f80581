/* Keeping a call's result as it would be with no tracer.
 *
 * To the call that it meets, our interrupt is a signal; so is one that the program ignores, which
 * the kernel no longer discards. Some calls then fail with EINTR, and some return short. The first
 * are started again, and the second go on from where they were cut.
 *
 * Each change is one step that leaves the thread able to finish alone, since the tracer may be
 * killed at any time. So a call goes on in a few instructions that we put in the unused end of the
 * process's vDSO, which add up its parts and restore its registers. The task is stopped for all of
 * these. On other processors than x86-64 they do nothing. */
#ifndef RWSCHED_TRACER_MENDING_H
#define RWSCHED_TRACER_MENDING_H

#include "tracer/tasks.h"

/* The signals that the task would take now, were it not stopped. Bit 0 is signal 1. */
uint64_t mending_pending_signals(const struct task *task, uint64_t *caught, uint64_t *ignored);

#if defined(__x86_64__)
#define CAN_MEND true

/* Whether a call that has returned this needs a closer look. */
bool mending_may_apply(struct task *task, long result);

/* `signal` is the one that the task has stopped to take, or 0. */
void mend(struct task *task, int signal);

/* At the start of a copy: has it move only `task->part`, unless it clears that. */
void mend_shorten_copy(struct task *task);

/* At the end of such a part: has the rest follow as a call of its own. */
void mend_continue_copy(struct task *task, long result);

/* At the end of an exec: has the program started again, as it was. */
bool mend_exec_again(struct task *task);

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

#endif
