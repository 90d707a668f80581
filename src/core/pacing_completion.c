/* Pacing with a model, by default: a request needs both the head rover and the ceil rover to be
 * past the tail. core/window.c sizes the window by which ceil leads the completions. */
#include "core/pacing_model.h"

static void configure(struct device *device, uint64_t now)
{
    model_configure(device, now);
    device->tuner = (struct window_tuner){.goal = device->config.latency_goal * TOKENS_PER_NS};
}

static bool try_dispatch(struct device *device, const struct demand *demand, struct grant *grant)
{
    struct bucket *const bucket = &device->bucket;
    const uint64_t cost = demand_cost(device, demand);

    if (bucket_in_flight(bucket, grant->at).tokens + cost > bucket->window ||
        !bucket_try_take(bucket, cost, grant->at))
        return false;
    pacing_lease(device, demand, cost, grant);
    return true;
}

static enum gate check(struct device *device, struct in_flight in_flight, uint64_t now,
                       uint64_t *opens_at)
{
    struct bucket *const bucket = &device->bucket;

    if (model_check_head(device, now, opens_at) != GATE_OPEN)
        return GATE_NEEDS_TIME;
    if (in_flight.tokens >= bucket->window)
        window_note_full(&device->tuner, bucket, now);
    return window_probe_holds(&device->tuner, in_flight, now) || in_flight.tokens >= bucket->window
               ? GATE_NEEDS_WINDOW
               : GATE_OPEN;
}

static void dispatch(struct device *device, const struct demand *demand, enum turn turn,
                     struct grant *grant)
{
    const uint64_t cost = demand_cost(device, demand);

    pacing_lease(device, demand, cost, grant);
    model_take(device, cost, turn, grant->at);
    grant->is_probe = turn == IN_TURN && grant->lease.weight != 0 &&
                      window_claim_probe(&device->tuner, grant->at);
}

static bool release(struct device *device, const struct demand *demand, const struct grant *grant)
{
    (void)device;
    (void)demand;
    return grant->is_probe;
}

static void complete(struct device *device, const struct demand *demand, const struct grant *grant,
                     uint64_t now)
{
    (void)demand;
    if (grant->is_probe && device->outsiders.prevail)
        window_probe_spoilt(&device->tuner, now);
    else if (grant->is_probe)
        window_probe_done(&device->tuner, subtract_or_zero(now, grant->at), now);
}

const struct pacing_policy pacing_by_completion = {
    .configure = configure,
    .try_dispatch = try_dispatch,
    .check = check,
    .dispatch = dispatch,
    .release = release,
    .complete = complete,
    .refund = model_refund,
};
