/* Whether anybody else is using a disk: it has been given more requests than we sent. */
#ifndef RWSCHED_CORE_COMPANY_H
#define RWSCHED_CORE_COMPANY_H

#include "core/reading.h"

struct company {
    uint64_t count_began;
    uint64_t arrivals_before;
    uint64_t own; /* requests since the count began */
    uint64_t stays_until;
};

/* Returns whether there is company, or has been of late. */
bool company_observe(struct company *company, const struct disk_reading *reading);

#endif
