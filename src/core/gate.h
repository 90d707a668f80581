/* Whether a device may be given another request, and the tokens that one takes.
 *
 * With a model, head paces by time and ceil by completions; with release=time the flow ratio stands
 * in for ceil. With no model there is only ceil, at a learnt window, and only while classes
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

enum turn {
    IN_TURN,
    OUT_OF_TURN,
};

static inline uint64_t demand_cost(const struct device *device, const struct demand *demand)
{
    return price_cost(&device->price, demand_direction(demand), demand->disk);
}

/* `config` is this bucket's own part of the device. */
void gate_configure(struct device *device, const struct device_config *config, uint64_t now);

/* Notes who uses the device. Needs no lock. */
void gate_note_arrival(struct device *device, const struct demand *demand, uint64_t now);

/* Takes the tokens if all are there and nobody has had to wait of late. Needs no lock. */
bool gate_try_dispatch(struct device *device, const struct demand *demand, uint64_t now,
                       struct grant *grant);

/* For a device with a request ready to go. `opens_at` is NEVER unless it needs only time. */
enum gate gate_check(struct device *device, uint64_t now, uint64_t *opens_at);

struct grant gate_dispatch(struct device *device, const struct demand *demand, enum turn turn,
                           uint64_t now);

/* Needs no lock. Returns whether gate_note_completion must follow. */
bool gate_release(struct device *device, const struct demand *demand, const struct grant *grant);
void gate_note_completion(struct device *device, const struct demand *demand,
                          const struct grant *grant, uint64_t now);

void gate_refund(struct device *device, const struct demand *unused);

#endif
