/* Who loads the host's disks: their counters, beside those of each process that we may look at.
 *
 * The kernel counts a process's reads as they reach a disk, and its writes as it dirties pages. It
 * does not say on which disk, so we give that of the largest file that the process has open. */
#ifndef RWSCHED_INSPECT_HOST_LOAD_H
#define RWSCHED_INSPECT_HOST_LOAD_H

#include "core/units.h"

#include <sys/types.h>

enum {
    MOST_HOST_DISKS = 256,
    SHOWN_PROCESSES = 12,
};

struct host_disk {
    char name[32];
    dev_t number;
    bool is_stacked; /* on others, which count the same requests */
    uint64_t requests;
    uint64_t bytes[DIRECTIONS];
    uint64_t latency; /* in total */
    uint64_t busy;
};

struct host_disks {
    uint64_t time;
    size_t count;
    struct host_disk disks[MOST_HOST_DISKS];
};

/* Leaves out those that have never been used. Returns false if /proc does not tell. */
bool host_disks_read(struct host_disks *disks);

/* Leaves in `disks` what has been done since `before`, and how long that took. */
void host_disks_subtract(struct host_disks *disks, const struct host_disks *before);

/* Or one that has done nothing, and has no name. */
struct host_disk host_disks_find(const struct host_disks *disks, dev_t number);

/* The mean, or 0. */
static inline uint64_t host_disk_latency(struct host_disk disk)
{
    return disk.latency / max_u64(disk.requests, 1);
}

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
