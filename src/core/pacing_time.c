/* Pacing with release=time: only the head rover counts. In place of ceil, costs are multiplied by
 * the flow ratio (core/flow.h) when the disk falls behind. */
#include "core/pacing_model.h"

static void configure(struct device *device, uint64_t now)
{
    model_configure(device, now);
    flow_start(&device->flow, now);
}

static void count_in_flight(struct device *device, const struct demand *demand, uint64_t cost,
                            struct grant *grant)
{
    pacing_lease(device, demand, cost, grant);
    if (grant->lease.weight != 0)
        device->flow.dispatched++;
}

static bool try_dispatch(struct device *device, const struct demand *demand, struct grant *grant)
{
    const uint64_t cost = demand_cost(device, demand);

    if (!bucket_try_take(&device->bucket, flow_slow_down(&device->flow, cost), grant->at))
        return false;
    count_in_flight(device, demand, cost, grant);
    return true;
}

static enum gate check(struct device *device, struct in_flight in_flight, uint64_t now,
                       uint64_t *opens_at)
{
    flow_sample(&device->flow, device->config.latency_goal, in_flight.requests == 0, now);
    return model_check_head(device, now, opens_at);
}

static void dispatch(struct device *device, const struct demand *demand, enum turn turn,
                     struct grant *grant)
{
    const uint64_t cost = demand_cost(device, demand);

    count_in_flight(device, demand, cost, grant);
    model_take(device, flow_slow_down(&device->flow, cost), turn, grant->at);
}

static bool release(struct device *device, const struct demand *demand, const struct grant *grant)
{
    (void)demand;
    if (grant->lease.weight != 0)
        device->flow.completed++;
    return false;
}

const struct pacing_policy pacing_by_time = {
    .configure = configure,
    .try_dispatch = try_dispatch,
    .check = check,
    .dispatch = dispatch,
    .release = release,
    .refund = model_refund,
};
