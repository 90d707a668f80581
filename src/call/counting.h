/* Adding a finished call to the domain's counters, and to the process's own if it keeps them. */
#ifndef RWSCHED_CALL_COUNTING_H
#define RWSCHED_CALL_COUNTING_H

#include "domain/counters.h"
#include "files/classify.h"

struct pairs route_pairs(const struct route *route);

void route_count(const struct route *route, const struct outcome *outcome, bool reached_disk);

static inline void route_count_disk_bytes(const struct route *route, uint64_t bytes)
{
    counters_add_disk_bytes(route_pairs(route), route->dir, bytes);
}

static inline void route_tally(const struct route *route, enum tally_kind kind, uint64_t bytes)
{
    counters_tally(route_pairs(route), kind, bytes);
}

/* For a call that was counted before it had to wait, if it did. */
void route_count_wait(const struct route *route, uint64_t queue_time);

void route_time_for_target(const struct route *route, const struct outcome *outcome, bool is_flush);

/* A buffered call that takes this long may have touched the disk. Sending a request and not
 * waiting for it can take less. */
#define SLOW_CALL (15 * MICROSECOND)

/* For a call whose end we have seen. It counts for its class's target if it waited for the disk. */
static inline void route_time(const struct route *route, const struct outcome *outcome,
                              bool reached_disk)
{
    if (route_class_has(route, CLASS_HAS_TARGET) &&
        (reached_disk || (route->dir == DIR_READ && outcome->disk_time >= SLOW_CALL)))
        route_time_for_target(route, outcome, false);
}

static inline void route_time_flush(const struct route *route, const struct outcome *outcome)
{
    if (route_class_has(route, CLASS_HAS_TARGET))
        route_time_for_target(route, outcome, true);
}

/* For a call whose end we do not see. */
void route_cannot_time(const struct route *route);

/* Whether this thread made the latest call that a target on the disk has timed. */
bool route_target_awaits_thread(const struct route *route);

#endif
