/* Reading disks' counters for the scheduler, when it asks for them (core/looking.h). */
#ifndef RWSCHED_DOMAIN_LOOKOUT_H
#define RWSCHED_DOMAIN_LOOKOUT_H

#include "core/looking.h"
#include "domain/region.h"

/* As domain_lock, with the counters that are due handed in. They are read outside the lock.
 * Sets `now`. */
bool lookout_lock(struct domain *domain, struct occasion occasion, uint64_t *now);

/* Returns NULL, or why there is no reading. Needs no lock. */
const char *lookout_read(struct domain *domain, size_t device, struct disk_reading *reading);

#endif
