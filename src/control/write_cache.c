/* A write cache hides its part of the queue: a write completes at once, and the next flush waits
 * for it. So while others flush, the time that a flush takes beyond its usual is queue too.
 *
 * Most caches drain by themselves, and are behind only if the price is too low. One that a host
 * keeps for a virtual disk may hold everything until a flush. So we also flush, after a budget of
 * bytes that grows for as long as those flushes are quick, or when none has been seen for a while.
 * No price would make that cache's flushes quicker, so there they steer the budget alone.
 *
 * Example: a flush takes 1 ms for each MiB since the last, and the goal is 1 ms. The budget settles
 * at 1 MiB, and a commit waits for at most our flush and its own. */
#include "control/estimator_parts.h"

#define LATE_FLUSHES_PER_TEST 16
#define SURE_TO_DRAIN 3 /* a seek, or a late wake-up, can spoil any one test */
#define LONGEST_UNSEEN (4 * PERIOD)
#define LONGEST_GAP (4 * SECOND) /* a journal commits by itself every 5 s */

uint64_t estimator_flush_due_in(const struct estimator *estimator)
{
    const uint64_t seen_at = max_u64(estimator->flushed_at, estimator->own_flush_at);
    const uint64_t budget =
        estimator->latest.at < seen_at + LONGEST_UNSEEN ? estimator->cache_budget : LEAST_BUDGET;

    if (!cache_matters(estimator) || estimator->usual_flush == 0 ||
        estimator->unflushed.bytes[DIR_WRITE] < budget)
        return NEVER;
    return estimator->late_flushes >= (estimator->cache_drains ? 1 : LATE_FLUSHES_PER_TEST)
               ? min_u64(2 * estimator->own_flush, PERIOD)
               : 0;
}

/* Returns the delay that a request or flush may have before the price is to blame. */
uint64_t write_cache_tolerance(const struct estimator *estimator)
{
    const uint64_t least_chunk = estimator_cost(estimator, DIR_WRITE, (struct ticket){MIN_PART, 1});
    const uint64_t jitter = max_u64(estimator->tolerance, estimator->usual_flush * 3 / 2);

    return max_u64(estimator->goal,
                   cache_matters(estimator) ? max_u64(jitter, 2 * least_chunk) : 0);
}

/* A late flush shows that the cache had fallen behind. What we sent meanwhile is still in it. */
static void judge_flush(struct estimator *estimator, uint64_t latency, uint64_t gap)
{
    const uint64_t now = estimator->latest.at;
    const struct traffic *const sent = &estimator->unflushed;
    const uint64_t cost = estimator_total_cost(&estimator->price, sent);
    const uint64_t usual =
        estimator->usual_flush != 0 ? estimator->usual_flush : min_u64(latency, PERIOD) + 1;
    const uint64_t delay = subtract_or_zero(latency, usual);
    const uint64_t tolerance = write_cache_tolerance(estimator);

    /* Noise only ever adds to a latency. */
    estimator->usual_flush =
        latency < usual ? (usual + latency + 1) / 2 : usual + min_u64(delay, estimator->goal) / 32;
    estimator->flush_delay = (3 * estimator->flush_delay + delay) / 4;
    estimator->tolerance -= scale(estimator->tolerance, gap, 8 * MEMORY);
    if (!flushes_set_price(estimator))
        return;
    estimator->busy_until =
        max_u64(estimator->busy_until, now) + min_u64(delay, MEMORY) +
        min_u64(subtract_or_zero(latency - delay, estimator->least_trip), gap / 2);
    if (delay <= tolerance / 2 && cost >= min_u64(gap, now - estimator->own_flush_at) / 2) {
        pricing_lower(estimator, sent, ONE / 4, gap, CACHE_HASTE);
    } else if (delay > tolerance && now - latency > estimator->full_at) {
        /* A delay that outlasts all that we sent is the disk's own jitter. */
        if (delay > cost)
            estimator->tolerance = tolerance + tolerance / 4;
        estimator->cache_budget =
            max_u64(min_u64(estimator->cache_budget, sent->bytes[DIR_WRITE]), LEAST_BUDGET);
        pricing_raise(estimator, sent,
                      ONE + min_u64(ONE / 16 + scale(delay - tolerance, ONE / 2, gap), ONE / 4));
    }
}

/* If a flush is quicker for a wait before it, the cache drains by itself, and was only behind. */
static void judge_own_flush(struct estimator *estimator, uint64_t latency, uint64_t now)
{
    const struct traffic *const sent = &estimator->unflushed;
    const uint64_t seen_at = max_u64(estimator->flushed_at, estimator->own_flush_at);
    const uint64_t gap = min_u64(subtract_or_zero(now, seen_at), LONGEST_PERIOD);
    const uint64_t budget = min_u64(estimator->cache_budget, 2 * sent->bytes[DIR_WRITE]);
    const uint64_t least = least_given(latency, estimator->least_own_flush * 257 / 256);
    const uint64_t usual = least_given(least, estimator->usual_flush * 2);
    /* The last request may outlast the goal, and no price would change that. */
    const bool is_late = latency > usual + estimator->goal && now > estimator->busy_until + usual;
    const bool was_test = estimator_flush_due_in(estimator) - 1 < PERIOD;

    if (was_test && 2 * latency < estimator->own_flush + usual) {
        estimator->cache_drains = (uint8_t)min_u64(estimator->cache_drains + 1U, SURE_TO_DRAIN);
        pricing_raise(estimator, sent, ONE + ONE / 16);
    } else if (was_test) {
        estimator->cache_drains = (uint8_t)subtract_or_zero(estimator->cache_drains, 1);
    } else if (estimator->cache_drains && !is_late &&
               estimator_total_cost(&estimator->price, sent) >= gap / 2) {
        pricing_lower(estimator, sent, ONE / 8, gap, CACHE_HASTE);
    }
    estimator->late_flushes = was_test ? 0 : (uint8_t)(estimator->late_flushes + is_late);
    estimator->cache_budget =
        max_u64(is_late ? budget - budget / 16 : budget + budget / 8, LEAST_BUDGET);
    estimator->own_flush = latency;
    estimator->least_own_flush = least;
}

void estimator_note_own_flush(struct estimator *estimator, uint64_t latency, uint64_t now)
{
    /* One that follows another's has nothing left to do, and would seem quick. */
    if (latency != 0 && estimator->unflushed.bytes[DIR_WRITE] != 0)
        judge_own_flush(estimator, latency, now);
    estimator->own_flush_at = now;
    estimator->own_ops++;
    estimator->unflushed = (struct traffic){0};
}

static void note_flush(struct estimator *estimator, uint64_t latency)
{
    const uint64_t now = estimator->latest.at;
    const uint64_t gap = max_u64(now - estimator->flushed_at, estimator->goal);

    others_note_sighting(estimator, now);
    /* One who commits seldom would find the cache full each time. A commit may flush twice. */
    if (gap > FIRST_LOOK && gap < LONGEST_GAP)
        estimator->company_until = estimator->cache_matters_until = now + LONGEST_GAP;
    if (estimator_has_company(estimator)) {
        estimator->cache_matters_until = max_u64(estimator->cache_matters_until, now + MEMORY);
        if (traffic_ops(&estimator->unflushed) != 0 ||
            estimator->own_flush_at > estimator->flushed_at)
            judge_flush(estimator, latency, min_u64(gap, LONGEST_UNSEEN));
    }
    estimator->flushed_at = now;
    estimator->unflushed = (struct traffic){0};
}

void write_cache_take_sample(struct estimator *estimator, const struct disk_sample *sample)
{
    const uint64_t flushes = subtract_or_zero(sample->flushes, estimator->latest.flushes);
    const uint64_t time = subtract_or_zero(sample->flush_time, estimator->latest.flush_time);
    const uint32_t own = estimator->own_flushes;

    estimator->latest = *sample;
    /* Those that an idle disk has not had were not needed. */
    if (flushes != 0)
        estimator->own_flushes =
            sample->in_flight != 0 && own > flushes ? own - (uint32_t)flushes : 0;
    if (flushes > own)
        note_flush(estimator, time / flushes);
}
