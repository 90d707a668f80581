/* The flow ratio, which slows a bucket that completions do not refill (release=time).
 *
 * It is a moving average of requests dispatched over requests completed. Those still in the disk
 * count as dispatched in each period. Without them the ratio would converge on the square root of
 * the model's error, and the disk's queue would go on growing. */
#include "control/control.h"

#define TOLERATED_RATIO (RATE_FACTOR_ONE * 11 / 10)
#define HIGHEST_RATIO (100 * RATE_FACTOR_ONE)
#define GOALS_PER_PERIOD 100
#define OLD_PERIODS 19 /* the weight of the average so far */

uint64_t flow_surcharge(struct flow *flow, uint64_t latency_goal, bool is_disk_empty, uint64_t now)
{
    const uint64_t periods =
        subtract_or_zero(now, flow->sampled_at) / max_u64(GOALS_PER_PERIOD * latency_goal, 1);
    const uint64_t unfinished = subtract_or_zero(flow->dispatched, flow->completed);
    uint64_t ratio = min_u64(flow->ratio, HIGHEST_RATIO);

    if (is_disk_empty)
        flow->written_off = unfinished;
    if (periods != 0) {
        const uint64_t completed = flow->completed - flow->completed_before;
        const uint64_t in_disk = subtract_or_zero(unfinished, flow->written_off);
        const uint64_t sample = RATE_FACTOR_ONE + in_disk * RATE_FACTOR_ONE / max_u64(completed, 1);

        flow->ratio = ratio = (ratio * OLD_PERIODS + min_u64(sample, HIGHEST_RATIO) * periods) /
                              (OLD_PERIODS + periods);
        flow->completed_before += completed;
        flow->sampled_at = now;
    }
    return ratio > TOLERATED_RATIO ? ratio - RATE_FACTOR_ONE : 0;
}
