/* A job's monitor: one idle process that lasts as long as the job has any other.
 *
 * `rwsched run` becomes the command, as nice(1) does, so signals, job control and the exit status
 * need nobody in between. The monitor does what the command may not live to do: it keeps the
 * domain's file open, for processes that find its name gone; prints the summary; and removes a
 * private domain. The job runs on without it. */
#ifndef RWSCHED_CLI_MONITOR_H
#define RWSCHED_CLI_MONITOR_H

#include "job/membership.h"

/* Returns its process ID, or 0 if it cannot be started. */
pid_t monitor_start(struct membership *membership, bool wants_summary);

#endif
