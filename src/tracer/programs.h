/* Which programs the tracer keeps. It lets go of one that the library can serve, and of one that
 * would lose a privilege by being traced. All are duties for a worker. */
#ifndef RWSCHED_TRACER_PROGRAMS_H
#define RWSCHED_TRACER_PROGRAMS_H

#include "tracer/tasks.h"

duty programs_answer_offer;
duty programs_before_exec;

/* For an exec that we did not see begin. */
duty programs_after_exec;

void programs_give_up(struct task *task, const char *what, const char *way);

#endif
