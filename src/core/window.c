#include "core/window.h"

#define MIN_PERIOD (2 * MILLISECOND)
#define MIN_PROBE_INTERVAL (50 * MILLISECOND)
#define MIN_PROBE_PATIENCE (20 * MILLISECOND)
#define MAX_WINDOW (SECOND * TOKENS_PER_NS)

enum {
    LATENCIES_PER_PERIOD = 4,
    /* A probe idles the disk for under two latencies, so probing costs under 2%. */
    LATENCIES_PER_PROBE = 100,
    /* A period that ran this much too long holds idle time, and says nothing about the disk. */
    STALE_PERIODS = 8,
    HEADROOM_PERCENT = 125,
};

/* 0 until enough probes agree. */
static uint64_t unloaded_latency(const struct window_tuner *tuner)
{
    uint64_t least = NEVER;

    for (size_t i = 0; i < ARRAY_LENGTH(tuner->unloaded); i++)
        least = min_u64(least, tuner->unloaded[i]);
    return min_u64(least, SECOND);
}

static uint64_t probe_patience(const struct window_tuner *tuner)
{
    return max_u64(MIN_PROBE_PATIENCE, LATENCIES_PER_PERIOD * unloaded_latency(tuner));
}

static void resize(const struct window_tuner *tuner, struct bucket *bucket)
{
    uint64_t rate = 0;

    for (size_t i = 0; i < ARRAY_LENGTH(tuner->rates); i++)
        rate = max_u64(rate, tuner->rates[i]);

    const uint64_t busy = min_u64(rate, bucket->rate_factor) * unloaded_latency(tuner) /
                          (RATE_FACTOR_ONE / TOKENS_PER_NS);

    bucket->window = max_u64(tuner->goal, min_u64(busy * HEADROOM_PERCENT / 100, MAX_WINDOW));
}

void window_note_full(struct window_tuner *tuner, struct bucket *bucket, uint64_t now)
{
    const uint64_t period = max_u64(MIN_PERIOD, LATENCIES_PER_PERIOD * unloaded_latency(tuner));
    const uint64_t elapsed = subtract_or_zero(now, tuner->period_began);

    if (elapsed < period)
        return;

    const uint64_t completed = bucket_ceil(bucket, now) - bucket->window;
    const int64_t delivered = wrap_lead(completed, tuner->completed_before);

    if (elapsed < STALE_PERIODS * period && delivered >= 0) {
        tuner->rates[tuner->periods++ % ARRAY_LENGTH(tuner->rates)] =
            (uint64_t)((uint128_t)delivered * (RATE_FACTOR_ONE / TOKENS_PER_NS) / elapsed);
        resize(tuner, bucket);
    }
    tuner->period_began = now;
    tuner->completed_before = completed;

    if (tuner->phase == PROBE_OFF && now >= tuner->next_probe_at) {
        tuner->phase = PROBE_DRAINING;
        tuner->probe_gives_up_at = now + probe_patience(tuner);
    }
}

void window_probe_spoilt(struct window_tuner *tuner, uint64_t now)
{
    /* That wait was long and bought nothing: make the next one rare. */
    tuner->phase = PROBE_OFF;
    tuner->next_probe_at = now + LATENCIES_PER_PROBE / 2 * probe_patience(tuner);
}

bool window_probe_holds(struct window_tuner *tuner, struct in_flight in_flight, uint64_t now)
{
    if (tuner->phase == PROBE_OFF)
        return false;
    if (now >= tuner->probe_gives_up_at) {
        window_probe_spoilt(tuner, now);
        return false;
    }
    return tuner->phase == PROBE_FLYING || in_flight.requests > 0;
}

bool window_claim_probe(struct window_tuner *tuner, uint64_t now)
{
    if (tuner->phase != PROBE_DRAINING)
        return false;
    tuner->phase = PROBE_FLYING;
    tuner->probe_gives_up_at = now + probe_patience(tuner);
    return true;
}

void window_probe_done(struct window_tuner *tuner, uint64_t latency, uint64_t now)
{
    tuner->unloaded[tuner->probes++ % ARRAY_LENGTH(tuner->unloaded)] = max_u64(latency, 1);
    tuner->phase = PROBE_OFF;

    const uint64_t believed = unloaded_latency(tuner);

    tuner->next_probe_at =
        believed == 0 ? now : now + max_u64(MIN_PROBE_INTERVAL, LATENCIES_PER_PROBE * believed);
}
