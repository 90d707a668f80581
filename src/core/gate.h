/* A device's gate: whether it may be given another request, and the tokens that one takes.
 *
 * With a model, a request needs the bucket's head rover to be past its tail. It needs the ceil
 * rover too, unless `release=time`; and with no model it needs only that, and only while classes
 * compete. Callers hold the lock, except where a function says otherwise. */
#ifndef RWSCHED_CORE_GATE_H
#define RWSCHED_CORE_GATE_H

#include "core/state.h"

enum gate {
    GATE_OPEN,
    GATE_NEEDS_TIME,   /* head has not passed the tail */
    GATE_NEEDS_WINDOW, /* ceil has not */
    GATE_FULL,         /* max_inflight, which nobody may overdraw */
};

/* The start of writeback or readahead is paid for by a debt of its own. */
static inline uint64_t demand_cost(const struct device *device, const struct demand *demand)
{
    return demand->yielding == YIELD_START
               ? 1
               : price_cost(&device->price, demand_direction(demand), demand->disk);
}

/* `config` is this bucket's own part of the device. */
void gate_configure(struct device *device, const struct device_config *config, uint64_t now);

/* Sizes parts to take so many tokens each, or less if max_request says so. */
void gate_size_parts(struct device *device, uint64_t budget);

/* Takes the tokens if all are there and nobody has had to wait of late. Needs no lock. */
bool gate_try_dispatch(struct device *device, const struct demand *demand, bool is_outranked,
                       uint64_t now, struct grant *grant);

/* For a device with a request ready to go. `opens_at` is NEVER unless time alone may do. */
enum gate gate_check(struct device *device, bool is_outranked, uint64_t now, uint64_t *opens_at);

/* Takes the tokens, however many there are. */
struct grant gate_dispatch(struct device *device, const struct demand *demand, uint64_t now);

/* Needs no lock. If true, a request waits for this: take the lock and grant what can go. */
bool gate_release(struct device *device, const struct grant *grant);

void gate_refund(struct device *device, const struct demand *unused);

/* The largest request that the device should be given whole, or NO_SPLIT. Needs no lock. */
uint64_t gate_part_size(const struct device *device, enum direction dir, uint64_t now);

#endif
