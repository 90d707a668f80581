/* One trip to the kernel within a call, paid for as its route requires: beforehand if it goes
 * straight to the disk, and afterwards if it goes through the page cache. */
#ifndef RWSCHED_RUNTIME_STEP_H
#define RWSCHED_RUNTIME_STEP_H

#include "runtime/call.h"
#include "runtime/page_cache.h"

struct step {
    uint64_t length;
    int64_t offset;
    bool is_prepaid;
    bool may_wait;
    uint64_t began;
};

void step_before(struct call *call, struct step *step);
void step_after(struct call *call, const struct step *step, uint64_t transferred);

/* Counts a finished call. */
void route_count(const struct route *route, const struct outcome *outcome, bool is_prepaid);
struct pair_counters *route_counters(const struct route *route);

#endif
