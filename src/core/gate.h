/* A device's gate: whether it may be given another request, and the tokens that one takes. This is
 * what all ways of pacing (core/pacing.h) have in common. Callers hold the lock, except where a
 * function says otherwise. */
#ifndef RWSCHED_CORE_GATE_H
#define RWSCHED_CORE_GATE_H

#include "core/pacing.h"

/* `config` is this bucket's own part of the device. */
void gate_configure(struct device *device, const struct device_config *config, uint64_t now);

/* Notes who uses the device. Needs no lock. */
void gate_note_arrival(struct device *device, const struct demand *demand, bool is_outranked,
                       uint64_t now);

/* Takes the tokens if all are there and nobody has had to wait of late. Needs no lock. */
bool gate_try_dispatch(struct device *device, const struct demand *demand, uint64_t now,
                       struct grant *grant);

/* For a device with a request of that class ready to go. `opens_at` is NEVER unless time alone may
 * do. */
enum gate gate_check(struct device *device, uint16_t class_id, uint64_t now, uint64_t *opens_at);

/* Completes a grant whose `at`, `is_outranked` and `has_long_turn` are set. */
void gate_dispatch(struct device *device, const struct demand *demand, enum turn turn,
                   struct grant *grant);

/* Needs no lock. Returns whether gate_note_completion must follow. */
bool gate_release(struct device *device, const struct demand *demand, const struct grant *grant);
void gate_note_completion(struct device *device, const struct demand *demand,
                          const struct grant *grant, uint64_t now);

void gate_refund(struct device *device, const struct demand *unused);

/* The largest request that the device should be given whole, or NO_SPLIT. Needs no lock. */
uint64_t gate_part_size(const struct device *device, enum direction dir, uint64_t now);

#endif
