#include "control/estimator_parts.h"
#include "core/bucket.h"

#include <string.h>

/* A first guess that is slow for most disks, since a cache would hide one that is too fast. */
#define FIRST_RATE (96 * MIB)
#define FIRST_IOPS (FIRST_RATE / (16 * KIB))
#define FIRST_DEPTH 6

/* A request cannot cost more than it took. So others' seeks and stalls cannot starve us. */
static void bound_price(struct estimator *estimator, const struct traffic *done, uint64_t latency)
{
    const uint64_t cost = pricing_mean_cost(estimator, done);
    const bool is_hidden =
        (cache_matters(estimator) && estimator->full_at != 0) ||
        (estimator->latest.has_write_cache && done->bytes[DIR_WRITE] > done->bytes[DIR_READ]);

    if (cost > latency && !is_hidden)
        pricing_scale(estimator, done, scale(latency, ONE, cost));
}

static void begin(struct estimator *estimator, enum phase phase, uint64_t length)
{
    estimator->phase = phase;
    estimator->phase_ends_at = estimator->latest.at + length;
    estimator->period_began = estimator->latest;
    estimator->own_ops = 0;
    estimator->was_held = false;
}

static struct period measure(const struct estimator *estimator)
{
    const struct disk_sample *const now = &estimator->latest;
    const struct disk_sample *const then = &estimator->period_began;
    struct period period = {.time = now->at - then->at};
    const uint64_t latency = subtract_or_zero(now->latency, then->latency);

    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        period.done.ops[dir] = subtract_or_zero(now->done.ops[dir], then->done.ops[dir]);
        period.done.bytes[dir] = subtract_or_zero(now->done.bytes[dir], then->done.bytes[dir]);
    }
    period.ops = traffic_ops(&period.done);
    period.latency = subtract_or_zero(latency, subtract_or_zero(now->flush_time, then->flush_time));
    period.other = (struct others){
        period.time,
        (int32_t)(period.ops + now->in_flight - then->in_flight - estimator->own_ops) *
            (int64_t)ONE,
        latency};
    return period;
}

/* Noise and a queue that is still draining only ever add to a latency. So a probe that is slower
 * than expected is repeated, for as long as they get quicker. Returns whether it has ended. */
static bool end_probe(struct estimator *estimator, const struct period *period)
{
    const uint64_t latency =
        max_u64(period->latency, estimator->latest.is_own ? 1 : MILLISECOND) / period->ops + 1;
    const uint64_t expected =
        estimator_round_trip(estimator, pricing_mean_cost(estimator, &period->done));
    const uint64_t doubted = estimator->doubted_trip;
    const bool is_slow =
        estimator->round_trip == 0 ? estimator->latest.is_own : latency > expected + expected / 2;
    const bool is_news = is_slow || estimator->round_trip == 0 || latency < expected / 2;

    estimator->doubted_trip =
        is_slow && (doubted == 0 || latency < doubted - doubted / 32) ? latency : 0;
    /* Leases run out, so such a request was not alone. */
    if (estimator->doubted_trip != 0 || (estimator->latest.is_own && latency > LEASE_PERIOD))
        return false;
    /* The disk may be slow and not distant, and then the first guess would flood it. */
    if (estimator->round_trip == 0 && latency > FIRST_DEPTH * expected)
        pricing_scale(estimator, &period->done, scale(latency, ONE, FIRST_DEPTH * expected));
    estimator->round_trip = is_news ? least_given(latency, doubted) : (expected + 3 * latency) / 4;
    estimator->least_trip = least_given(latency, estimator->least_trip * 65 / 64);
    estimator->probed = period->done;
    estimator->usual_cost = pricing_mean_cost(estimator, &period->done);
    bound_price(estimator, &period->done, latency);

    /* Probes take about a hundredth of the time. */
    const uint64_t trips = 256 * min_u64(estimator->round_trip, LONGEST_PERIOD);
    const uint64_t interval = UINT64_C(1) << (64 - __builtin_clzll(max_u64(MEMORY, trips)));

    estimator->probe_at = (estimator->latest.at / interval + 1) * interval;
    return true;
}

static void end_run(struct estimator *estimator, const struct period *period)
{
    const uint64_t used = estimator_total_cost(&estimator->price, &period->done);
    const uint64_t cost = used / period->ops;
    const uint64_t latency = max_u64(period->latency / period->ops, 1);
    const uint64_t unloaded = estimator_round_trip(estimator, cost);
    const uint64_t wanted = unloaded + write_cache_tolerance(estimator) / 2;
    const uint64_t excess = max_u64(scale(period->time, ONE, used), ONE);
    /* With the most that the kernel's rounding can have hidden. */
    const uint64_t at_most =
        (period->latency + !estimator->latest.is_own * MILLISECOND) / period->ops + 1;
    /* With one request at a time there is no queue to shorten. */
    const bool is_full = latency > wanted && period->latency > period->time + period->time / 4;
    /* One stall must not be believed. */
    const uint64_t first_rise =
        min_u64((ONE + excess) / 2, latency > 2 * wanted ? 2 * ONE : ONE * 9 / 8);

    estimator->usual_cost = cost;
    estimator->latency = latency;
    /* The last probe met a queue of others' that has gone since. Our requests are still sized for
     * that, so it is better to err low until the next. */
    if (at_most < unloaded / 2)
        estimator->round_trip = min_u64(
            estimator->round_trip, at_most / 2 + subtract_or_zero(estimator->round_trip, unloaded));
    if (is_full) {
        pricing_raise(estimator, &period->done,
                      estimator->was_full ? min_u64(excess, 4 * ONE) : first_rise);
        /* A queue that stands is let drain. */
        if (estimator->was_full && estimator->latest.in_flight * cost < latency / 2)
            estimator->busy_until =
                max_u64(estimator->busy_until,
                        estimator->latest.at + min_u64(latency - wanted, period->time));
    } else if (estimator->was_held && latency < wanted &&
               used >= period->time / (estimator->latest.is_own ? 4 : 2) &&
               (!flushes_set_price(estimator) || estimator->usual_flush == 0)) {
        const bool is_wary =
            estimator->latest.is_own ? estimator->full_at != 0 : estimator_has_company(estimator);
        const uint64_t haste = is_wary ? HASTE : PERIOD;

        pricing_lower(estimator, &period->done, min_u64(ONE - scale(latency, ONE, wanted), ONE / 2),
                      period->time, flushes_set_price(estimator) ? CACHE_HASTE : haste);
    }
    estimator->was_full = latency > wanted + max_u64(wanted / 2, MILLISECOND / 2);
    bound_price(estimator, &period->done, at_most);
    pricing_try_chunk(estimator, &period->done, is_full && excess < ONE * 5 / 4);
}

static void run(struct estimator *estimator, const struct period *period)
{
    const bool is_stale = period->time > 2 * LONGEST_PERIOD + estimator->round_trip;

    if (period->ops < ENOUGH_REQUESTS && period->time < LONGEST_PERIOD)
        return;
    if (period->ops != 0 && !is_stale)
        end_run(estimator, period);
    others_look_for(estimator, period);
    estimator->pause_owed += is_stale ? 0 : others_pause_owed(estimator, period);
    estimator->goal = estimator->asking != 0 ? estimator->asking : estimator->goal;
    estimator->asking = 0;
    if ((estimator->latest.at >= estimator->probe_at &&
         (estimator->was_held || estimator->was_full || estimator->latest.is_own)) ||
        estimator->pause_owed >= shortest_pause(estimator)) {
        const uint64_t least = estimator_has_company(estimator) ? shortest_pause(estimator) : 0;
        const uint64_t ours = subtract_or_zero(estimator->latest.in_flight,
                                               estimator_others_in_flight(estimator) / ONE);
        const uint64_t drained = subtract_or_zero(estimator->busy_until, estimator->latest.at) +
                                 max_u64(ours * estimator->round_trip, 2 * estimator->latency);

        begin(estimator, PHASE_DRAINING,
              estimator->latest.is_own ? 0 : min_u64(drained, LONGEST_PERIOD));
        estimator->pause = min_u64(max_u64(estimator->pause_owed, least), MEMORY / 4);
        estimator->pause_owed = 0;
    } else {
        begin(estimator, PHASE_RUNNING, max_u64(PERIOD, 2 * estimator->round_trip));
    }
}

static void start(struct estimator *estimator, const struct disk_sample *sample)
{
    /* A cache that has been flooded cannot be taken back, and those who commit may take a while to
     * show. */
    const uint64_t first_look_ends_at = sample->at + (sample->has_write_cache ? 2 : 1) * FIRST_LOOK;
    const struct estimator fresh = {
        .price = estimator->price,
        .usual_cost = estimator->phase != PHASE_UNSTARTED ? estimator->usual_cost : 0,
        .goal = estimator->goal,
        .spares_others = estimator->spares_others,
        .latest = *sample,
        .flushed_at = sample->at,
        .quiet = {PERIOD, 0, sample->is_own ? 0 : sample->in_flight * PERIOD},
        .company_until = sample->is_own ? 0 : first_look_ends_at,
        .cache_matters_until = sample->has_write_cache ? first_look_ends_at : 0,
        .cache_budget = 2 * LEAST_BUDGET,
        .cache_drains = true,
    };

    memcpy(estimator, &fresh, offsetof(struct estimator, own_flushes));
    estimator->own_flushes = 0; /* apart, since it is counted without the lock */
    if (estimator->usual_cost == 0 || (sample->has_write_cache && !sample->is_own))
        price_set(&estimator->price,
                  &(struct disk_model){{FIRST_IOPS, FIRST_IOPS}, {FIRST_RATE, FIRST_RATE}}, false);
    begin(estimator, PHASE_DRAINING, 0);
}

static void advance(struct estimator *estimator, const struct disk_sample *sample)
{
    const struct period period = measure(estimator);
    const bool is_due = sample->at >= estimator->phase_ends_at;

    if (estimator->phase == PHASE_DRAINING &&
        (is_due ||
         sample->in_flight * ONE <= (sample->at < estimator->busy_until + estimator->round_trip
                                         ? 0
                                         : estimator_others_in_flight(estimator)))) {
        begin(estimator, estimator->pause != 0 ? PHASE_PAUSING : PHASE_PROBING,
              max_u64(estimator->pause, PERIOD));
    } else if (estimator->phase == PHASE_PAUSING && is_due) {
        others_end_pause(estimator, &period);
        others_look_for(estimator, &period);
        begin(estimator, sample->at >= estimator->probe_at ? PHASE_PROBING : PHASE_RUNNING, PERIOD);
    } else if (estimator->phase == PHASE_PROBING &&
               period.ops >= (period.time < LONGEST_PERIOD ? 2 : 1) &&
               (is_due || period.latency >= PERIOD / 3)) {
        begin(estimator, end_probe(estimator, &period) ? PHASE_RUNNING : PHASE_PROBING, PERIOD);
    } else if (estimator->phase == PHASE_PROBING && sample->is_own &&
               period.time > (estimator->round_trip != 0 ? PERIOD + 8 * estimator->round_trip
                                                         : LONGEST_PERIOD)) {
        /* Its requests may have gone to members that have died. */
        estimator->probe_at = sample->at + (estimator->round_trip != 0 ? 2 * MEMORY : 0);
        begin(estimator, PHASE_RUNNING, PERIOD);
    } else if (estimator->phase == PHASE_RUNNING && is_due) {
        run(estimator, &period);
    }
}

void estimator_observe(struct estimator *estimator, const struct disk_sample *sample)
{
    /* Another member's sample was taken later, and handed in first. */
    if (sample->at <= estimator->latest.at && estimator->latest.at - sample->at < MEMORY &&
        estimator->phase != PHASE_UNSTARTED)
        return;
    if (estimator->phase == PHASE_UNSTARTED || estimator->phase > PHASE_RUNNING ||
        sample->is_own != estimator->latest.is_own || sample->at < estimator->latest.at ||
        traffic_ops(&sample->done) < traffic_ops(&estimator->latest.done))
        start(estimator, sample);
    write_cache_take_sample(estimator, sample);
    advance(estimator, sample);
}

void estimator_ask(struct estimator *estimator, uint64_t goal, bool spares_others)
{
    estimator->spares_others =
        spares_others || (estimator->asking != 0 && estimator->spares_others);
    estimator->asking = least_given(estimator->asking, goal);
    estimator->goal = least_given(estimator->goal, goal);
}

void estimator_note_sent(struct estimator *estimator, enum direction dir, struct ticket ticket,
                         uint64_t now)
{
    estimator->own_ops += ticket.ops;
    estimator->has_sent[dir] = true;
    estimator->unflushed.ops[dir] += ticket.ops;
    estimator->unflushed.bytes[dir] += ticket.bytes;
    estimator->busy_until = min_u64(
        max_u64(estimator->busy_until, now) + estimator_cost(estimator, dir, ticket), now + MEMORY);
}
