/* From where a file is to the device that schedules it. */
#ifndef RWSCHED_DOMAIN_DISKS_H
#define RWSCHED_DOMAIN_DISKS_H

#include "domain/region.h"
#include "os/storage.h"

/* The disk. What one member could see is remembered for those that have to guess; if it helps, this
 * clears `is_guess`. */
dev_t disks_resolve(struct domain *domain, struct location *location);

/* The disks that a path or MAJ:MIN in the rules stands for: its own, and the arrays that it is part
 * of. Returns how many it put in `disks`, and sets `problem` to NULL or to why the name finds
 * nothing. */
size_t disks_named(struct domain *domain, const char *where, dev_t *disks, size_t capacity,
                   const char **problem);

/* A disk's device, made on first use, if need be in the place of one that is gone. Or NO_ROOM. */
int disks_device_for(struct domain *domain, dev_t disk);

/* Whether the rules name some disk, and not this device's. */
bool disks_may_be_missed(struct region *region, size_t device);

/* A disk's traffic from outside the domain: what the kernel has counted for the disk since a member
 * first used it, less what the members were charged. They are charged for a buffered write before
 * it reaches the disk, so the figure can fall. */

/* Before a member's first I/O on the device. Later calls do nothing. */
void other_io_start(struct region *region, size_t device);

/* Bytes. Returns false if the disk's counters cannot be read. */
bool other_io_traffic(struct region *region, size_t device, uint64_t bytes[DIRECTIONS]);

#endif
