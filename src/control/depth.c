#include "control/depth.h"

/* A sleeping thread cannot keep a shorter queue from running dry. */
#define LEAST_GOAL MILLISECOND
#define GOAL_ALONE (8 * MILLISECOND)
#define SOONEST_SAMPLE (50 * MICROSECOND)
#define LATEST_SAMPLE (5 * MILLISECOND)
#define LARGEST_CHUNK (16 * MIB)

/* On a distant disk, others' requests fill the count but not the queue, which the pace bounds. */
uint64_t depth_window(const struct estimator *estimator, uint64_t cost)
{
    const uint64_t delay = estimator->latest.is_own ? 0 : estimator_round_trip(estimator, 0);

    return estimator_round_trip(estimator, cost) +
           max_u64(estimator->goal, min_u64(delay, 2 * estimator->goal)) / 2;
}

uint64_t depth_ample_goal(const struct estimator *estimator)
{
    return min_u64(max_u64(GOAL_ALONE, 6 * estimator->least_trip), 4 * GOAL_ALONE);
}

uint64_t depth_default_goal(const struct estimator *estimator)
{
    /* Those who use a disk that is slow to answer will not notice a longer wait. But it may be slow
     * only for their own queue. */
    const uint64_t unloaded = scale(max_u64(estimator->round_trip, estimator->usual_flush), ONE,
                                    max_u64(estimator_others_in_flight(estimator), ONE));

    return estimator_has_company(estimator) || estimator->latest.is_own
               ? max_u64(LEAST_GOAL, unloaded / 3)
               : depth_ample_goal(estimator);
}

uint64_t depth_sample_interval(const struct estimator *estimator)
{
    const uint64_t goal =
        min_u64(estimator->goal, estimator->phase == PHASE_PROBING ? LEAST_GOAL : NEVER);

    return min_u64(max_u64(goal / 4, SOONEST_SAMPLE), LATEST_SAMPLE);
}

/* It goes to the disk whole, among chunks. */
static bool is_large_folio(const struct estimator *estimator, const struct demand *demand)
{
    return demand->is_debt && demand->disk.bytes / max_u64(demand->disk.ops, 1) >
                                  UINT64_C(2) * depth_chunk(estimator, demand_direction(demand));
}

static uint64_t depth_for(const struct estimator *estimator, const struct demand *demand)
{
    const enum direction dir = demand_direction(demand);
    const uint64_t largest = is_large_folio(estimator, demand)
                                 ? depth_chunk(estimator, dir)
                                 : max_u64(estimator->latest.largest_request, MIN_PART);
    const uint32_t bytes =
        (uint32_t)min_u64(demand->disk.bytes / max_u64(demand->disk.ops, 1), largest);
    const uint64_t cost = max_u64(estimator_cost(estimator, dir, (struct ticket){bytes, 1}), 1);
    const uint64_t others = (estimator_others_in_flight(estimator) + ONE / 2) / ONE;
    /* The round trip was measured behind theirs. */
    const uint64_t room =
        subtract_or_zero(depth_window(estimator, cost), others * estimator->usual_cost);
    const uint64_t own = estimator->phase == PHASE_PROBING ? others < 2 : (room + cost / 2) / cost;

    return max_u64(others + own, 1) - (others > 2 && room == 0);
}

uint64_t depth_opens_at(struct estimator *estimator, const struct demand *demand,
                        uint32_t in_flight, uint64_t now)
{
    const uint64_t next_sample =
        max_u64(estimator->latest.at + depth_sample_interval(estimator), now + SOONEST_SAMPLE);
    /* One that outlasts the goal by itself is sent as late as we dare. */
    const uint64_t due = subtract_or_zero(
        estimator->busy_until, estimator->goal / (is_large_folio(estimator, demand) ? 4 : 2));
    const uint64_t depth = depth_for(estimator, demand);

    if (estimator->phase == PHASE_PAUSING)
        return max_u64(min_u64(estimator->phase_ends_at, now + SECOND), next_sample);
    if (estimator->phase == PHASE_DRAINING)
        return next_sample;
    if (estimator->phase == PHASE_PROBING &&
        (!demand->is_write || !estimator->latest.has_write_cache))
        return in_flight < depth ? now : next_sample;
    if (now >= due && in_flight < depth)
        return now;
    estimator->was_held = true;
    if (now < due)
        return min_u64(due, now + LATEST_SAMPLE);
    return max_u64(next_sample, now + min_u64(scale(estimator->latency, in_flight - depth,
                                                    2 * (uint64_t)in_flight),
                                              LATEST_SAMPLE));
}

uint32_t depth_bytes_in(const struct estimator *estimator, enum direction dir, uint64_t time)
{
    const uint64_t chunks =
        scale(time, 2, estimator_cost(estimator, dir, (struct ticket){MIN_PART, 0}));

    return (uint32_t)(max_u64(min_u64((chunks + 1) / 2, LARGEST_CHUNK / MIN_PART), 1) * MIN_PART);
}

/* A request that goes for the floor's sake costs others a round trip, which may be a seek. Of those
 * who keep the disk busy, it is to take a ninth of the time. */
uint32_t depth_chunk(const struct estimator *estimator, enum direction dir)
{
    const uint64_t trip =
        scale(estimator->round_trip, min_u64(estimator_others_in_flight(estimator), ONE), ONE);
    const uint64_t least =
        max_u64(scale(9 * DEFAULT_FLOOR, trip, SECOND), estimator->trials[dir].chunk);
    const uint64_t bytes =
        max_u64(depth_bytes_in(estimator, dir, estimator->goal / 2), min_u64(least, 8 * MIN_PART));

    /* Others' requests are counted by leaving out ours, so each chunk must be just one. */
    return (uint32_t)(max_u64(least_given(bytes, estimator->latest.largest_request) / MIN_PART, 1) *
                      MIN_PART);
}
