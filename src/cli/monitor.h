/* The one process of ours that a job has beside its own, since `rwsched run` becomes the command.
 * It keeps the domain open for members that cannot reach it by name, starts the tracer, prints the
 * summary, and removes a private domain after the job's last process. The job runs on if it dies.
 */
#ifndef RWSCHED_CLI_MONITOR_H
#define RWSCHED_CLI_MONITOR_H

#include "cli/summary.h"
#include "job/membership.h"

struct monitor_plan {
    enum summary_format summary; /* or 0 */
    time_t until;                /* when the job stops yielding; or 0 */
    const pid_t *pids;           /* running processes to hold, in the place of a command */
    size_t pid_count;
};

/* Returns its process ID, or 0 if none could be started. */
pid_t monitor_start(struct membership *membership, struct monitor_plan plan);

#endif
