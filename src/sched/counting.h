/* Adding a finished call to the domain's counters, and to the process's own if it keeps them. */
#ifndef RWSCHED_SCHED_COUNTING_H
#define RWSCHED_SCHED_COUNTING_H

#include "domain/counters.h"
#include "files/classify.h"

/* Either may be NULL. */
struct route_pairs {
    struct pair_counters *everyones;
    struct pair_counters *own;
};

struct route_pairs route_pairs(const struct route *route);
void route_count(const struct route *route, const struct outcome *outcome, bool reached_disk);
void route_count_disk_bytes(const struct route *route, uint64_t bytes);
void route_count_indirect(const struct route *route, uint64_t bytes);
void route_tally(const struct route *route, enum tally_kind kind, uint64_t bytes);

#endif
