#include "core/gate.h"

/* After a request has had to wait, accounts are kept and lost time is made up for this long. */
#define CONTENTION_MEMORY (50 * MILLISECOND)

/* Classes that alternate on a device compete for a few times the gap between their turns, so a
 * stray request holds others back only briefly, and one a second is still covered. */
#define SHORTEST_COMPETITION (100 * MILLISECOND)
#define LONGEST_GAP (2 * SECOND)
#define PRESENCE_STEP MILLISECOND

enum {
    GAPS_PER_COMPETITION = 4,
    /* The learner times one in so many of the completions that nobody awaits, or it would keep the
     * latency of a slow spell for ever. A prime, so that a clock's step cannot bias the choice. */
    COMPLETIONS_PER_SAMPLE = 31,
};

static bool is_timed(const struct device *device)
{
    return device->pacing != PACING_LEARNT;
}

static bool is_windowed(const struct device *device, uint64_t now)
{
    return device->pacing == PACING_LEARNT ? now < device->competing_until
                                           : device->pacing == PACING_COMPLETION;
}

static void size_parts(struct device *device)
{
    const uint64_t budget =
        is_timed(device) ? device->tuner.goal : learner_part_cost(&device->learner);

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        device->part_size[dir] = device->config.max_request != PART_FROM_GOAL
                                     ? device->config.max_request
                                     : price_part_size(&device->price, dir, budget);
}

void gate_configure(struct device *device, const struct device_config *config, uint64_t now)
{
    /* Where learning starts: a middling SSD. */
    static const struct disk_model nominal = {{100000, 50000}, {2 * GIB, GIB}};
    const bool has_model = device_config_has_model(config);
    const uint64_t goal = config->latency_goal * TOKENS_PER_NS;

    device->config = *config;
    device->pacing = PACING_LEARNT;
    if (has_model)
        device->pacing = config->releases_by_time ? PACING_TIME : PACING_COMPLETION;
    price_set(&device->price, has_model ? &config->model : &nominal,
              has_model && config->costs_larger_term);
    device->tuner = (struct window_tuner){.goal = goal};
    flow_start(&device->flow, now);
    learner_start(&device->learner, goal);
    bucket_configure(&device->bucket, config->rate_factor,
                     has_model ? goal : device->learner.window, now);
    size_parts(device);
}

static void compete_until(struct device *device, uint64_t until)
{
    if (until > device->competing_until)
        device->competing_until = until;
}

void gate_note_arrival(struct device *device, const struct demand *demand, uint64_t now)
{
    /* Nobody waits for a write to the page cache. */
    if (is_timed(device) || (demand->is_debt && demand->is_write))
        return;

    const uint64_t last_seen = device->last_class_seen_at;

    if (device->last_class != demand->class_id) {
        const uint64_t gap = subtract_or_zero(now, device->last_class_since);
        const uint64_t until =
            now + max_u64(SHORTEST_COMPETITION, device->has_alternated && gap < LONGEST_GAP
                                                    ? GAPS_PER_COMPETITION * gap
                                                    : 0);

        device->has_alternated = last_seen != 0 && subtract_or_zero(now, last_seen) < LONGEST_GAP;
        if (device->has_alternated)
            compete_until(device, until);
        device->last_class = demand->class_id;
        device->last_class_since = now;
    }
    if (now > last_seen + PRESENCE_STEP)
        device->last_class_seen_at = now;
}

static uint64_t paced_cost(const struct device *device, uint64_t cost)
{
    return device->pacing == PACING_TIME ? flow_slow_down(&device->flow, cost) : cost;
}

static struct lease take_lease(struct device *device, const struct demand *demand, uint64_t cost,
                               uint64_t now)
{
    if (demand->is_debt ||
        !(is_timed(device) || is_windowed(device, now) || device->config.max_inflight != UNLIMITED))
        return (struct lease){0};

    const struct lease lease = bucket_lease(&device->bucket, cost, now);

    if (device->pacing == PACING_TIME && lease.weight != 0)
        device->flow.dispatched++;
    return lease;
}

static bool has_room(const struct device *device, const struct demand *demand, uint64_t cost,
                     uint64_t now)
{
    const struct in_flight before = bucket_in_flight(&device->bucket, now);
    const struct in_flight after = {before.tokens + cost, before.requests + 1};

    return after.tokens <= device->bucket.window &&
           (is_timed(device) || !learner_suspects_crowding(demand->disk, after));
}

bool gate_try_dispatch(struct device *device, const struct demand *demand, uint64_t now,
                       struct grant *grant)
{
    struct bucket *const bucket = &device->bucket;
    const bool has_window = is_windowed(device, now);

    if (device->config.max_inflight != UNLIMITED || now < device->contended_until)
        return false;
    *grant = (struct grant){.at = now};
    if (!has_window && !is_timed(device))
        return true;

    const uint64_t cost = demand_cost(device, demand);

    if ((has_window && !has_room(device, demand, cost, now)) ||
        (is_timed(device) && !bucket_try_take(bucket, paced_cost(device, cost), now)))
        return false;
    grant->lease = take_lease(device, demand, cost, now);
    return true;
}

static int64_t refill(struct device *device, uint64_t now)
{
    uint64_t burst = device->bucket.window;

    if (now < device->contended_until)
        burst += CATCH_UP * device->bucket.rate_factor / (RATE_FACTOR_ONE / TOKENS_PER_NS);
    return bucket_refill(&device->bucket, burst, now);
}

static enum gate read_gate(struct device *device, uint64_t now, uint64_t *opens_at)
{
    struct bucket *const bucket = &device->bucket;
    const struct in_flight in_flight = bucket_in_flight(bucket, now);

    *opens_at = NEVER;
    if (device->config.max_inflight != UNLIMITED &&
        in_flight.requests >= device->config.max_inflight)
        return GATE_FULL;
    if (device->pacing == PACING_TIME)
        flow_sample(&device->flow, device->config.latency_goal, in_flight.requests == 0, now);

    const int64_t level = is_timed(device) ? refill(device, now) : 0;

    if (level < 0) {
        *opens_at = now + bucket_time_to_earn(bucket, (uint64_t)-level);
        return GATE_NEEDS_TIME;
    }
    if (device->pacing == PACING_COMPLETION) {
        if (in_flight.tokens >= bucket->window)
            window_note_full(&device->tuner, bucket, now);
        if (window_probe_holds(&device->tuner, in_flight, now))
            return GATE_NEEDS_WINDOW;
    }
    return is_windowed(device, now) && in_flight.tokens >= bucket->window ? GATE_NEEDS_WINDOW
                                                                          : GATE_OPEN;
}

enum gate gate_check(struct device *device, uint64_t now, uint64_t *opens_at)
{
    /* Whoever is waiting has been contending all along, however late this look comes. */
    if (device->has_backlog)
        device->contended_until = now + CONTENTION_MEMORY;

    enum gate gate = read_gate(device, now, opens_at);

    if (gate >= GATE_NEEDS_WINDOW && !device->awaits_completion) {
        /* Completions take no lock. Either one sees this flag, or the second look sees it. */
        device->awaits_completion = true;
        gate = read_gate(device, now, opens_at);
    }
    if (gate != GATE_OPEN)
        device->contended_until = now + CONTENTION_MEMORY;
    return gate;
}

static struct dispatch sending_of(const struct device *device, const struct demand *demand,
                                  enum turn turn, uint64_t now)
{
    const bool is_in_turn = turn == IN_TURN;

    return (struct dispatch){demand_direction(demand), demand->disk, is_in_turn,
                             is_in_turn && device->has_backlog,
                             bucket_in_flight(&device->bucket, now)};
}

struct grant gate_dispatch(struct device *device, const struct demand *demand, enum turn turn,
                           uint64_t now)
{
    const uint64_t cost = demand_cost(device, demand);
    struct grant grant = {.at = now, .lease = take_lease(device, demand, cost, now)};

    if (is_timed(device)) {
        if (turn == OUT_OF_TURN)
            refill(device, now);
        bucket_take(&device->bucket, paced_cost(device, cost));
    }
    if (turn != OUT_OF_TURN) {
        device->overdrawn = 0;
        grant.is_probe = grant.lease.weight != 0 && window_claim_probe(&device->tuner, now);
    }
    if (!is_timed(device) && is_windowed(device, now) && !demand->is_debt &&
        learner_note_sent(&device->learner, &device->price, sending_of(device, demand, turn, now),
                          now)) {
        device->bucket.window = device->learner.window;
        size_parts(device);
    }
    return grant;
}

/* A rival's queue can keep a class so long that its turns seem too far apart to compete. The
 * rival's last arrival stands in for the clock. */
static void note_time_behind_rival(struct device *device, const struct demand *demand,
                                   const struct grant *grant)
{
    const uint64_t rival_seen = device->last_class_seen_at;
    const uint64_t delay = subtract_or_zero(rival_seen, grant->at);

    if (delay > SHORTEST_COMPETITION && device->last_class != demand->class_id &&
        demand->class_id != CLASS_BYPASS && !demand->is_debt)
        compete_until(device, rival_seen + GAPS_PER_COMPETITION * min_u64(delay, LONGEST_GAP));
}

static bool is_sampled(const struct device *device, const struct grant *grant)
{
    return !is_timed(device) && grant->at % COMPLETIONS_PER_SAMPLE == 0;
}

bool gate_release(struct device *device, const struct demand *demand, const struct grant *grant)
{
    note_time_behind_rival(device, demand, grant);
    if (grant->lease.weight == 0)
        return false;
    bucket_release(&device->bucket, grant->lease);
    if (device->pacing == PACING_TIME)
        device->flow.completed++;
    return grant->is_probe || device->awaits_completion || is_sampled(device, grant);
}

void gate_note_completion(struct device *device, const struct demand *demand,
                          const struct grant *grant, uint64_t now)
{
    const uint64_t latency = subtract_or_zero(now, grant->at);

    if (grant->is_probe)
        window_probe_done(&device->tuner, latency, now);
    if (!is_timed(device))
        learner_note_done(&device->learner, demand->disk, latency);
    if (is_sampled(device, grant))
        size_parts(device);
}

void gate_refund(struct device *device, const struct demand *unused)
{
    /* One token less, because both prices were rounded up. */
    if (is_timed(device))
        bucket_give_back(&device->bucket, demand_cost(device, unused) - 1);
}
