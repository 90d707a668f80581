/* A disk's traffic from outside the domain: what the kernel has counted for the disk since a member
 * first used it, less what the members were charged. They are charged for a buffered write before
 * it reaches the disk, so the figure can fall. */
#ifndef RWSCHED_DOMAIN_OTHER_IO_H
#define RWSCHED_DOMAIN_OTHER_IO_H

#include "domain/region.h"

/* Before a member's first I/O on the device. Later calls do nothing. */
void other_io_start(struct region *region, size_t device);

/* Bytes. Returns false if the disk's counters cannot be read. */
bool other_io_traffic(struct region *region, size_t device, uint64_t bytes[DIRECTIONS]);

#endif
