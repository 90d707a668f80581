/* Pacing with no model. There is no head rover, only ceil, at a window that core/learner.c finds;
 * and that only while classes compete, so that a class alone on the disk is never slowed. A disk
 * that reports in batches is fed by the clock instead (core/batching.h). */
#include "core/pacing.h"

/* Classes that alternate on a device compete for a few times the gap between their turns, so a
 * stray request holds others back only briefly, and one a second is still covered. A class that
 * returns to a flood of those it outranks is waited for much longer. */
#define SHORTEST_COMPETITION (100 * MILLISECOND)
#define LONGEST_GAP (2 * SECOND)
#define LONGEST_GAP_ABOVE_FLOOD (60 * SECOND)
#define PRESENCE_STEP MILLISECOND

enum {
    GAPS_PER_COMPETITION = 4,
    MOST_LEAD = 16,
    /* The learner times one in so many of the completions that nobody awaits, or it would keep the
     * latency of a slow spell for ever. A prime, so that a clock's step cannot bias the choice. */
    COMPLETIONS_PER_SAMPLE = 31,
};

static bool is_competing(const struct device *device, uint64_t now)
{
    return now < device->competing_until;
}

static bool is_mostly_outranked(const struct device *device)
{
    return device->outranked_lead > MOST_LEAD / 2;
}

static bool is_fed(const struct device *device, uint64_t now)
{
    return now < device->contended_until && batching_is_suspected(&device->batching) &&
           now >= device->unannounced_until;
}

static void size_parts(struct device *device)
{
    pacing_size_parts(device, learner_part_cost(&device->learner),
                      virtqueue_largest_part(device->learner.virtqueue));
}

static struct batch_bounds bounds_of(const struct device *device)
{
    return (struct batch_bounds){device->bucket.window, learner_virtqueue_window(&device->learner)};
}

static void configure(struct device *device, uint64_t now)
{
    /* Where learning starts: a middling SSD. */
    static const struct disk_model nominal = {{100000, 50000}, {2 * GIB, GIB}};

    price_set(&device->price, &nominal, false);
    learner_start(&device->learner, device->config.latency_goal * TOKENS_PER_NS);
    device->batching = (struct batching){0};
    bucket_configure(&device->bucket, device->config.rate_factor, device->learner.window, now);
    size_parts(device);
}

static void compete_until(struct device *device, uint64_t until)
{
    if (until > device->competing_until)
        device->competing_until = until;
}

static void note_arrival(struct device *device, const struct demand *demand, bool is_outranked,
                         uint64_t now)
{
    /* Nobody waits for a write to the page cache, and what yields needs no window. */
    if ((demand->is_debt && demand->is_write) || demand->yielding != YIELD_NONE)
        return;

    const uint64_t last_seen = device->last_class_seen_at;
    const uint8_t lead = device->outranked_lead;

    if (device->last_class != demand->class_id) {
        const uint64_t gap = subtract_or_zero(now, device->last_class_since);
        const uint64_t longest_gap =
            !is_outranked && is_mostly_outranked(device) ? LONGEST_GAP_ABOVE_FLOOD : LONGEST_GAP;
        const uint64_t until =
            now + max_u64(SHORTEST_COMPETITION, device->has_alternated && gap < longest_gap
                                                    ? GAPS_PER_COMPETITION * gap
                                                    : 0);

        device->has_alternated = last_seen != 0 && subtract_or_zero(now, last_seen) < LONGEST_GAP;
        if (device->has_alternated)
            compete_until(device, until);
        device->last_class = demand->class_id;
        device->last_class_since = now;
    }
    /* Feeding would not have stopped for it. */
    if (demand->is_debt && device->unannounced_until != device->competing_until)
        device->unannounced_until = device->competing_until;
    if (is_outranked ? lead < MOST_LEAD : lead > 0)
        atomic_store_explicit(&device->outranked_lead,
                              (uint8_t)(is_outranked ? lead + 1 : lead - 1), memory_order_relaxed);
    if (now > last_seen + PRESENCE_STEP)
        device->last_class_seen_at = now;
}

static bool try_dispatch(struct device *device, const struct demand *demand, struct grant *grant)
{
    if (!is_competing(device, grant->at))
        return true;

    const uint64_t cost = demand_cost(device, demand);
    const struct in_flight before = bucket_in_flight(&device->bucket, grant->at);
    const struct in_flight after = {before.tokens + cost, before.requests + 1};

    if (after.tokens > device->bucket.window ||
        learner_suspects_crowding(demand->disk, after, is_mostly_outranked(device)))
        return false;
    pacing_lease(device, demand, cost, grant);
    return true;
}

static enum gate check(struct device *device, struct in_flight in_flight, uint64_t now,
                       uint64_t *opens_at)
{
    const uint64_t window = device->bucket.window;

    if (!is_competing(device, now))
        return GATE_OPEN;
    if (!is_fed(device, now))
        return in_flight.tokens < window ? GATE_OPEN : GATE_NEEDS_WINDOW;

    const bool is_awaited = bucket_in_flight(&device->awaited, now).requests != 0;
    const uint64_t due =
        batching_next_due(&device->batching, in_flight.tokens, is_awaited, bounds_of(device), now);

    if (due <= now)
        return GATE_OPEN;
    *opens_at = due;
    return GATE_NEEDS_WINDOW;
}

static bool is_small(const struct demand *demand)
{
    return demand->disk.bytes <= SMALL_REQUEST;
}

static uint64_t leased_cost(const struct grant *grant)
{
    return grant->lease.weight * TOKENS_PER_NS;
}

/* Only the large requests of an outranked class are taken to be in no hurry. */
static void lease_if_awaited(struct device *device, const struct demand *demand,
                             struct grant *grant)
{
    if (batching_is_suspected(&device->batching) && (!grant->is_outranked || is_small(demand)))
        grant->is_awaited =
            bucket_lease(&device->awaited, leased_cost(grant), grant->at).weight != 0;
}

static void dispatch(struct device *device, const struct demand *demand, enum turn turn,
                     struct grant *grant)
{
    const uint64_t now = grant->at;
    const bool competes = is_competing(device, now);

    if (competes || device->config.max_inflight != UNLIMITED)
        pacing_lease(device, demand, demand_cost(device, demand), grant);
    if (!competes || demand->is_debt)
        return;

    const struct dispatch sent = {
        .dir = demand_direction(demand),
        .ticket = demand->disk,
        .is_in_turn = turn == IN_TURN,
        .was_held = turn == IN_TURN && device->has_backlog,
        .is_mostly_outranked = is_mostly_outranked(device),
        .has_long_turn = grant->has_long_turn,
        .is_batched = batching_is_proven(&device->batching),
        .in_flight = bucket_in_flight(&device->bucket, now),
    };

    if (grant->lease.weight != 0)
        lease_if_awaited(device, demand, grant);
    if (sent.in_flight.requests == 1)
        batching_note_start(&device->batching, now);
    if (learner_note_sent(&device->learner, &device->price, sent, now)) {
        device->bucket.window = device->learner.window;
        size_parts(device);
    }
}

/* A rival's queue can keep a class so long that its turns seem too far apart to compete. The
 * rival's last arrival stands in for the clock. */
static void note_time_behind_rival(struct device *device, const struct demand *demand,
                                   const struct grant *grant)
{
    const uint64_t rival_seen = device->last_class_seen_at;
    const uint64_t delay = subtract_or_zero(rival_seen, grant->at);

    if (delay > SHORTEST_COMPETITION && device->last_class != demand->class_id &&
        demand->class_id != CLASS_BYPASS && !demand->is_debt && demand->yielding == YIELD_NONE)
        compete_until(device, rival_seen + GAPS_PER_COMPETITION * min_u64(delay, LONGEST_GAP));
}

static bool is_sampled(const struct grant *grant)
{
    return grant->at % COMPLETIONS_PER_SAMPLE == 0;
}

static bool release(struct device *device, const struct demand *demand, const struct grant *grant)
{
    note_time_behind_rival(device, demand, grant);
    if (grant->is_awaited)
        bucket_release(&device->awaited, grant->lease);
    return grant->lease.weight != 0 && (is_sampled(grant) || is_fed(device, grant->at));
}

static void complete(struct device *device, const struct demand *demand, const struct grant *grant,
                     uint64_t now)
{
    learner_note_done(&device->learner, demand->disk, subtract_or_zero(now, grant->at));
    if (now < device->contended_until)
        batching_note_done(
            &device->batching,
            (struct finished){.cost = leased_cost(grant),
                              .sent_at = grant->at,
                              .others_in_flight = bucket_in_flight(&device->bucket, now).tokens,
                              .is_small = is_small(demand)},
            bounds_of(device), now);
    if (is_sampled(grant))
        size_parts(device);
}

const struct pacing_policy pacing_by_learning = {
    .configure = configure,
    .note_arrival = note_arrival,
    .try_dispatch = try_dispatch,
    .check = check,
    .dispatch = dispatch,
    .release = release,
    .complete = complete,
    .wants_parts = is_competing,
};
