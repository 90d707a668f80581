#include "core/pacing_model.h"

void model_configure(struct device *device, uint64_t now)
{
    const struct device_config *const config = &device->config;
    const uint64_t goal = config->latency_goal * TOKENS_PER_NS;

    price_set(&device->price, &config->model, config->costs_larger_term);
    bucket_configure(&device->bucket, config->rate_factor, goal, now);
    pacing_size_parts(device, goal, NO_SPLIT);
}

/* While the device is contended, time that waiters overslept is saved up beyond the window. */
static int64_t refill(struct device *device, uint64_t now)
{
    uint64_t burst = device->bucket.window;

    if (now < device->contended_until)
        burst += CATCH_UP * device->bucket.rate_factor / (RATE_FACTOR_ONE / TOKENS_PER_NS);
    return bucket_refill(&device->bucket, burst, now);
}

enum gate model_check_head(struct device *device, uint64_t now, uint64_t *opens_at)
{
    const int64_t level = refill(device, now);

    if (level >= 0)
        return GATE_OPEN;
    *opens_at = now + bucket_time_to_earn(&device->bucket, (uint64_t)-level);
    return GATE_NEEDS_TIME;
}

void model_take(struct device *device, uint64_t cost, enum turn turn, uint64_t now)
{
    /* A request that goes in turn has just been through model_check_head. */
    if (turn == OUT_OF_TURN)
        refill(device, now);
    bucket_take(&device->bucket, cost);
}

void model_refund(struct device *device, uint64_t cost)
{
    /* One token less, because both prices were rounded up. */
    bucket_give_back(&device->bucket, cost - 1);
}
