/* The two processes that hold the listener. The supervisor receives trapped calls, straight into
 * memory that both share. The keeper only traces (tracer.h). When the supervisor dies, the keeper
 * lets go the calls that it had, and forks another; when the keeper dies, the supervisor forks one.
 * Both end when no process has the filter any more. */
#ifndef RWSCHED_SUPERVISOR_PARTNERS_H
#define RWSCHED_SUPERVISOR_PARTNERS_H

#include <stdbool.h>
#include <sys/types.h>

/* In the first keeper, before the filter is put on `program`. */
bool partners_prepare(pid_t program);

_Noreturn void partners_run(int listener);

#endif
