#include "core/gate.h"

/* After a request has had to wait, accounts are kept and lost time is made up for this long. */
#define CONTENTION_MEMORY (50 * MILLISECOND)

static const struct pacing_policy *const policies[PACINGS] = {
    [PACING_LEARNT] = &pacing_by_learning,
    [PACING_COMPLETION] = &pacing_by_completion,
    [PACING_TIME] = &pacing_by_time,
};

static const struct pacing_policy *policy_of(const struct device *device)
{
    const uint8_t pacing = device->pacing;

    return policies[pacing < PACINGS ? pacing : PACING_LEARNT];
}

static enum pacing choose_pacing(const struct device_config *config)
{
    if (!device_config_has_model(config))
        return PACING_LEARNT;
    return config->releases_by_time ? PACING_TIME : PACING_COMPLETION;
}

void gate_configure(struct device *device, const struct device_config *config, uint64_t now)
{
    device->config = *config;
    device->pacing = (uint8_t)choose_pacing(config);
    policy_of(device)->configure(device, now);
}

void gate_note_arrival(struct device *device, const struct demand *demand, bool is_outranked,
                       uint64_t now)
{
    const struct pacing_policy *const policy = policy_of(device);

    if (policy->note_arrival != NULL)
        policy->note_arrival(device, demand, is_outranked, now);
}

bool gate_try_dispatch(struct device *device, const struct demand *demand, uint64_t now,
                       struct grant *grant)
{
    if (device->config.max_inflight != UNLIMITED || now < device->contended_until)
        return false;
    *grant = (struct grant){.at = now};
    return policy_of(device)->try_dispatch(device, demand, grant);
}

static enum gate read_gate(struct device *device, struct kept kept, uint64_t now,
                           uint64_t *opens_at)
{
    struct in_flight in_flight = bucket_in_flight(&device->bucket, now);

    *opens_at = NEVER;
    if (device->config.max_inflight != UNLIMITED &&
        in_flight.requests >= device->config.max_inflight)
        return GATE_FULL;
    in_flight.tokens += kept.tokens;

    const enum gate gate = policy_of(device)->check(device, in_flight, now, opens_at);

    if (gate == GATE_NEEDS_WINDOW)
        *opens_at = min_u64(*opens_at, kept.look_at);
    return gate;
}

enum gate gate_check(struct device *device, uint16_t class_id, uint64_t now, uint64_t *opens_at)
{
    const struct kept kept = anticipation_kept(&device->anticipation, class_id, now);

    /* Whoever is waiting has been contending all along, however late this look comes. */
    if (device->has_backlog)
        device->contended_until = now + CONTENTION_MEMORY;

    enum gate gate = read_gate(device, kept, now, opens_at);

    if (gate >= GATE_NEEDS_WINDOW && !device->awaits_completion) {
        /* Completions take no lock. Either one sees this flag, or the second look sees it. */
        device->awaits_completion = true;
        gate = read_gate(device, kept, now, opens_at);
    }
    if (gate != GATE_OPEN)
        device->contended_until = now + CONTENTION_MEMORY;
    return gate;
}

void gate_dispatch(struct device *device, const struct demand *demand, enum turn turn,
                   struct grant *grant)
{
    if (turn == IN_TURN)
        device->overdrawn = 0;
    policy_of(device)->dispatch(device, demand, turn, grant);
}

bool gate_release(struct device *device, const struct demand *demand, const struct grant *grant)
{
    const bool wants_completion = policy_of(device)->release(device, demand, grant);

    if (grant->lease.weight == 0)
        return false;
    bucket_release(&device->bucket, grant->lease);
    device->completed_bytes += demand->disk.bytes;
    return wants_completion || device->awaits_completion;
}

void gate_note_completion(struct device *device, const struct demand *demand,
                          const struct grant *grant, uint64_t now)
{
    const struct pacing_policy *const policy = policy_of(device);

    if (policy->complete != NULL)
        policy->complete(device, demand, grant, now);
}

void gate_refund(struct device *device, const struct demand *unused)
{
    const struct pacing_policy *const policy = policy_of(device);

    if (policy->refund != NULL)
        policy->refund(device, demand_cost(device, unused));
}

uint64_t gate_part_size(const struct device *device, enum direction dir, uint64_t now)
{
    const struct pacing_policy *const policy = policy_of(device);

    return device->config.max_request != PART_FROM_GOAL || policy->wants_parts == NULL ||
                   policy->wants_parts(device, now)
               ? device->part_size[dir]
               : NO_SPLIT;
}
