/* The flow ratio, which slows a bucket that completions do not refill (release=time).
 *
 * It is a moving average of requests dispatched over requests completed. Those still in the disk
 * count as dispatched in each period. Without them the ratio would converge on the square root of
 * the model's error, and the disk's queue would go on growing. */
#ifndef RWSCHED_CONTROL_FLOW_H
#define RWSCHED_CONTROL_FLOW_H

#include "core/cost.h"

#define FLOW_RATIO_ONE (UINT64_C(1) << 16)
#define TOLERATED_RATIO (FLOW_RATIO_ONE * 11 / 10)

struct flow {
    _Atomic uint64_t dispatched;
    _Atomic uint64_t completed;
    _Atomic uint64_t ratio;
    uint64_t completed_before;
    uint64_t written_off; /* dispatched by owners that never reported back */
    uint64_t sampled_at;
};

void flow_start(struct flow *flow, uint64_t now);

/* Under the lock. Cheap unless a sample is due. Returns the ratio. */
uint64_t flow_sample(struct flow *flow, uint64_t latency_goal, bool is_disk_empty, uint64_t now);

#endif
