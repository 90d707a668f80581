/* The ways of pacing a device. Each fills in one table, in a file of its own, and core/gate.c calls
 * the one that the device's configuration selects. Operations run under the lock unless they say
 * otherwise. Those marked optional may be NULL. */
#ifndef RWSCHED_CORE_PACING_H
#define RWSCHED_CORE_PACING_H

#include "core/state.h"

enum gate {
    GATE_OPEN,
    GATE_NEEDS_TIME,   /* head has not passed the tail */
    GATE_NEEDS_WINDOW, /* ceil has not */
    GATE_FULL,         /* max_inflight, which nobody may overdraw */
};

enum turn {
    IN_TURN,
    OUT_OF_TURN,
};

struct pacing_policy {
    /* Sets the price and the bucket from device->config. */
    void (*configure)(struct device *device, uint64_t now);

    /* Optional. Sees every request once, before it is admitted or queued. Runs without the lock. */
    void (*note_arrival)(struct device *device, const struct demand *demand, bool is_outranked,
                         uint64_t now);

    /* Takes the request's tokens only if all are there. Runs without the lock. */
    bool (*try_dispatch)(struct device *device, const struct demand *demand, struct grant *grant);

    /* Whether the next request may go. Sets `opens_at` if time alone may open the gate. */
    enum gate (*check)(struct device *device, struct in_flight in_flight, uint64_t now,
                       uint64_t *opens_at);

    /* Takes the request's tokens, however many there are. See gate_dispatch. */
    void (*dispatch)(struct device *device, const struct demand *demand, enum turn turn,
                     struct grant *grant);

    /* A request has completed. Returns whether `complete` should follow. Runs without the lock. */
    bool (*release)(struct device *device, const struct demand *demand, const struct grant *grant);

    /* Optional. Also follows a completion that a queued request waits for. */
    void (*complete)(struct device *device, const struct demand *demand, const struct grant *grant,
                     uint64_t now);

    /* Optional. Gives back tokens that were taken and not used. */
    void (*refund)(struct device *device, uint64_t cost);

    /* Optional: without it, always. Whether large requests should be split just now. Runs without
     * the lock. */
    bool (*wants_parts)(const struct device *device, uint64_t now);
};

extern const struct pacing_policy pacing_by_completion, pacing_by_time, pacing_by_learning;

static inline uint64_t demand_cost(const struct device *device, const struct demand *demand)
{
    return demand->yielding == YIELD_START
               ? 1
               : price_cost(&device->price, demand_direction(demand), demand->disk);
}

/* Counts a request as in flight. A debt is for I/O that has already happened, and takes no lease.
 */
static inline void pacing_lease(struct device *device, const struct demand *demand, uint64_t cost,
                                struct grant *grant)
{
    if (demand->is_debt)
        return;
    grant->lease = bucket_lease(&device->bucket, cost, grant->at);
    device->sent_bytes += demand->disk.bytes;
}

/* Sizes parts to take `budget` tokens each, up to `most_bytes`, unless max_request says otherwise.
 */
static inline void pacing_size_parts(struct device *device, uint64_t budget, uint64_t most_bytes)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        device->part_size[dir] =
            device->config.max_request != PART_FROM_GOAL
                ? device->config.max_request
                : min_u64(price_part_size(&device->price, dir, budget), most_bytes);
}

#endif
