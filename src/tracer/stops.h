/* What each kind of stop means, and letting the task go on from it. */
#ifndef RWSCHED_TRACER_STOPS_H
#define RWSCHED_TRACER_STOPS_H

#include "tracer/tasks.h"

#include <signal.h>

/* For what waitid reports and has not consumed. A signal that the task has stopped to take is never
 * consumed, so that it is delivered even if we are killed. */
void stops_handle(const siginfo_t *report);

/* For a task that is back from a worker. */
void stops_resume(struct task *task);

/* Has every task stop once more, and lets it go there. */
void stops_let_go(void);

#endif
