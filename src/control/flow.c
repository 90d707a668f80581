/* The flow ratio, which slows a bucket that completions do not refill (release=time).
 *
 * It is a moving average of requests dispatched over requests completed. Those still in the disk
 * count as dispatched in each period. Without them the ratio would converge on the square root of
 * the model's error, and the disk's queue would go on growing. */
#include "control/control.h"

#define HIGHEST_RATIO (100 * FLOW_RATIO_ONE)

enum {
    GOALS_PER_SAMPLE = 100,
    OLD_WEIGHT_PERCENT = 95,
    /* After this many periods with nothing to sample, the old average has all but decayed. */
    FORGOTTEN_AFTER = 60,
};

void flow_start(struct flow *flow, uint64_t now)
{
    flow->ratio = FLOW_RATIO_ONE;
    flow->completed_before = flow->completed;
    flow->sampled_at = now;
}

uint64_t flow_sample(struct flow *flow, uint64_t latency_goal, bool is_disk_empty, uint64_t now)
{
    const uint64_t periods =
        subtract_or_zero(now, flow->sampled_at) / max_u64(GOALS_PER_SAMPLE * latency_goal, 1);
    uint64_t ratio = min_u64(flow->ratio, HIGHEST_RATIO);

    if (is_disk_empty)
        flow->written_off = subtract_or_zero(flow->dispatched, flow->completed);
    if (periods == 0)
        return ratio;

    const uint64_t completed = flow->completed - flow->completed_before;
    const uint64_t in_disk =
        subtract_or_zero(flow->dispatched, flow->completed + flow->written_off);
    const uint64_t sample =
        min_u64(FLOW_RATIO_ONE + in_disk * FLOW_RATIO_ONE / max_u64(completed, 1), HIGHEST_RATIO);

    for (uint64_t period = 0; period < min_u64(periods, FORGOTTEN_AFTER); period++)
        ratio = (ratio * OLD_WEIGHT_PERCENT + sample * (100 - OLD_WEIGHT_PERCENT)) / 100;
    flow_start(flow, now);
    flow->ratio = ratio;
    return ratio;
}
