/* Yielding: a request goes only when its disk has headroom (core/headroom.h), or when its class has
 * fallen below its floor. Until then the class is parked, like one that is over a limit.
 *
 * Callers hold the lock, except where a function says otherwise. */
#ifndef RWSCHED_CORE_YIELD_H
#define RWSCHED_CORE_YIELD_H

#include "core/state.h"

#define DEFAULT_FLOOR (4 * MIB)

/* Whether the request waits for headroom. */
static inline bool demand_yields(const struct demand *demand)
{
    return demand->yielding >= YIELD_REQUEST && demand->disk.ops != 0;
}

/* `reading` is NULL if the disk's counters cannot be read. Our own requests then stand in. */
void yield_observe(struct device *device, const struct disk_reading *reading, uint64_t now);

/* When the request may go, or else when to ask again. */
uint64_t yield_opens_at(struct scheduler *scheduler, const struct demand *demand, uint64_t now);

void yield_dispatch(struct scheduler *scheduler, const struct demand *demand, struct grant *grant);

/* Needs no lock. Returns whether yield_note_completion must follow. */
bool yield_release(struct device *device, const struct grant *grant);
void yield_note_completion(struct scheduler *scheduler, const struct demand *demand,
                           const struct grant *grant, uint64_t now);

/* These need no lock. The second is for callers that wait for each part before they send the next.
 */
struct stride yield_stride(const struct device *device);
uint64_t yield_blocking_part_size(const struct device *device, uint64_t now);

#endif
