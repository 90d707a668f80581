/* What the policies that have a model of the disk share: its price, and the head rover. */
#ifndef RWSCHED_CORE_PACING_MODEL_H
#define RWSCHED_CORE_PACING_MODEL_H

#include "core/pacing.h"

void model_configure(struct device *device, uint64_t now);

/* GATE_OPEN or GATE_NEEDS_TIME. */
enum gate model_check_head(struct device *device, uint64_t now, uint64_t *opens_at);

void model_take(struct device *device, uint64_t cost, enum turn turn, uint64_t now);
void model_refund(struct device *device, uint64_t cost);

#endif
