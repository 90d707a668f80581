/* The host's whole disks, and what each has done, from /proc/diskstats. */
#ifndef RWSCHED_INSPECT_HOST_DISKS_H
#define RWSCHED_INSPECT_HOST_DISKS_H

#include "core/units.h"

#include <sys/types.h>

enum {
    MOST_HOST_DISKS = 256,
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

#endif
