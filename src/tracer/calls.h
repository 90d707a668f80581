/* What the main loop does as a task's calls begin and end. It only adds them up, and so is quick:
 * each function returns the duty for which the task must go to a worker, or NULL. */
#ifndef RWSCHED_TRACER_CALLS_H
#define RWSCHED_TRACER_CALLS_H

#include "tracer/tasks.h"

duty *calls_begin(struct task *task);
duty *calls_end(struct task *task, long result);

/* For a task that is about to end. Call it again after each duty. */
duty *calls_wind_up(struct task *task);

#endif
