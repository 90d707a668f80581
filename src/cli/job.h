/* The command's part in a job: starting it, staying beside it, and summing it up. */
#ifndef RWSCHED_CLI_JOB_H
#define RWSCHED_CLI_JOB_H

#include "domain/ledger.h"
#include "job/membership.h"

enum {
    EXIT_OWN_FAILURE = 125,
    EXIT_CANNOT_RUN = 126,
    EXIT_NOT_FOUND = 127,
};

/* Adds our library to LD_PRELOAD. Says why not, if it returns false. */
bool launch_preload(void);

/* `ledger` is the job's. */
_Noreturn void launch_exec(char **command, struct ledger *ledger);

enum summary_format {
    SUMMARY_TEXT = 1,
    SUMMARY_JSON,
};

/* For a job that yields, first watches the disks for a moment. */
void summary_begin(const struct membership *membership, enum summary_format format);

void summary_print(const struct membership *membership);

struct monitor_plan {
    enum summary_format summary; /* or 0 */
    time_t until;                /* when the job stops yielding; or 0 */
    const pid_t *pids;           /* running processes to hold, in the place of a command */
    size_t pid_count;
};

/* Returns its process ID, or 0 if none could be started. */
pid_t monitor_start(struct membership *membership, struct monitor_plan plan);

#endif
