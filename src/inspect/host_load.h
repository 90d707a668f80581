/* Who loads the host's disks: their counters, beside those of each process that we may look at.
 *
 * The kernel counts a process's reads as they reach a disk, and its writes as it dirties pages. It
 * does not say on which disk, so we give that of the largest file that the process has open. */
#ifndef RWSCHED_INSPECT_HOST_LOAD_H
#define RWSCHED_INSPECT_HOST_LOAD_H

#include "inspect/host_disks.h"

enum {
    SHOWN_PROCESSES = 12,
};

struct process_load {
    pid_t pid;
    pid_t parent;
    uint64_t total[DIRECTIONS];
    uint64_t bytes[DIRECTIONS]; /* in the latest interval */

    /* Only for those that are shown. */
    char command[128];
    char disk[32];
    bool is_held;
};

struct host_load {
    struct host_disks totals;
    struct host_disks disks;        /* in the latest interval */
    struct process_load *processes; /* the heaviest first */
    size_t count;
    size_t shown;
    size_t hidden; /* processes that we may not look at */
    uint64_t unattributed[DIRECTIONS];
    pid_t heaviest; /* of those that are not held; or 0 */
};

/* Start from zeros. The first sample has no interval. Returns false without /proc. */
bool host_load_sample(struct host_load *load);

#endif
