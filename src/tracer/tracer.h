/* The tracer: one process that holds, from outside, all of a job that the library does not serve.
 * It stops them at their system calls with ptrace. If it ends, however that is, they run on. */
#ifndef RWSCHED_TRACER_TRACER_H
#define RWSCHED_TRACER_TRACER_H

#include "job/membership.h"

/* For the job's monitor, with all signals blocked. Starts a tracer whenever one is needed, and sees
 * that it is never left stopped. With any `pids`, the first takes those, and then answers the job's
 * door: with a refusal, unless it has them all. */
_Noreturn void tracer_keep(const struct membership *membership, const pid_t *pids, size_t count);

#endif
