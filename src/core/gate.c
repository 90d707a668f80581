#include "core/gate.h"

/* After a request has had to wait, accounts are kept and lost time is made up for this long. */
#define CONTENTION_MEMORY (50 * MILLISECOND)

static uint64_t with_surcharge(const struct device *device, uint64_t cost)
{
    const uint64_t surcharge = device->surcharge;

    return surcharge == 0 ? cost
                          : min_u64(cost + scale(cost, surcharge, RATE_FACTOR_ONE), COST_MAX);
}

void gate_size_parts(struct device *device, uint64_t budget)
{
    const uint64_t most = device->config.max_request;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        device->part_size[dir] =
            most == NO_SPLIT || (most != PART_FROM_GOAL && device_has_model(device))
                ? most
                : least_given(most, price_part_size(&device->price, dir, budget));
}

void gate_configure(struct device *device, const struct device_config *config, uint64_t now)
{
    /* Until control/ knows better: a middling SSD. */
    static const struct disk_model nominal = {{100000, 50000}, {2 * GIB, GIB}};
    const uint64_t goal =
        (config->latency_goal != 0 ? config->latency_goal : DEFAULT_LATENCY_GOAL) * TOKENS_PER_NS;

    device->config = *config;
    device->generation++;
    device->window_until = device_has_model(device) && !config->releases_by_time ? NEVER : 0;
    device->surcharge = 0;
    device->takes_one = 0;
    price_set(&device->price, device_has_model(device) ? &config->model : &nominal,
              config->costs_larger_term);
    bucket_configure(&device->bucket, config->rate_factor, goal, now);
    gate_size_parts(device, goal);
}

/* A debt is for I/O that has already happened, and takes no lease. */
static struct grant lease(struct device *device, const struct demand *demand, uint64_t cost,
                          uint64_t now)
{
    return (struct grant){now, demand->is_debt ? (struct lease){0}
                                               : bucket_lease(&device->bucket, cost, now)};
}

bool gate_try_dispatch(struct device *device, const struct demand *demand, bool is_outranked,
                       uint64_t now, struct grant *grant)
{
    const bool has_window = now < device->window_until;
    const bool is_spared = !is_outranked && now < device->spared_until;

    if (device->config.max_inflight != UNLIMITED ||
        (!is_spared && (now < device->contended_until || (has_window && device->takes_one))))
        return false;
    *grant = (struct grant){.at = now};
    if (!has_window && !device_has_model(device))
        return true;

    const uint64_t cost = demand_cost(device, demand);

    if ((has_window && !is_spared &&
         bucket_in_flight(&device->bucket, now).tokens + cost > device->bucket.window) ||
        (device_has_model(device) && bucket_take(&device->bucket, device->bucket.window,
                                                 with_surcharge(device, cost), now) < 0))
        return false;
    *grant = lease(device, demand, cost, now);
    return true;
}

/* While the device is contended, time that waiters overslept is saved up beyond the window. */
static int64_t refill(struct device *device, uint64_t now)
{
    uint64_t burst = device->bucket.window;

    if (now < device->contended_until)
        burst += CATCH_UP * device->bucket.rate_factor / (RATE_FACTOR_ONE / TOKENS_PER_NS);
    return bucket_take(&device->bucket, burst, 0, now);
}

static enum gate read_gate(struct device *device, bool is_outranked, uint64_t now,
                           uint64_t *opens_at)
{
    const struct in_flight in_flight = bucket_in_flight(&device->bucket, now);
    const int64_t level = device_has_model(device) ? refill(device, now) : 0;

    *opens_at = NEVER;
    if (device->config.max_inflight != UNLIMITED &&
        in_flight.requests >= device->config.max_inflight)
        return GATE_FULL;
    if (level < 0) {
        *opens_at = now + bucket_time_to_earn(&device->bucket, (uint64_t)-level);
        return GATE_NEEDS_TIME;
    }
    return now < device->window_until && (is_outranked || now >= device->spared_until) &&
                   in_flight.tokens >= (device->takes_one ? 1 : device->bucket.window)
               ? GATE_NEEDS_WINDOW
               : GATE_OPEN;
}

enum gate gate_check(struct device *device, bool is_outranked, uint64_t now, uint64_t *opens_at)
{
    /* Whoever is waiting has been contending all along, however late this check comes. */
    if (device->has_backlog)
        device->contended_until = now + CONTENTION_MEMORY;

    enum gate gate = read_gate(device, is_outranked, now, opens_at);

    if (gate >= GATE_NEEDS_WINDOW && !device->awaits_completion) {
        /* Completions take no lock. Either one sees this flag, or the second check sees it. */
        device->awaits_completion = true;
        gate = read_gate(device, is_outranked, now, opens_at);
    }
    if (gate != GATE_OPEN)
        device->contended_until = now + CONTENTION_MEMORY;
    return gate;
}

struct grant gate_dispatch(struct device *device, const struct demand *demand, uint64_t now)
{
    const uint64_t cost = demand_cost(device, demand);

    if (device_has_model(device)) {
        refill(device, now);
        device->bucket.tail += with_surcharge(device, cost);
    }
    return lease(device, demand, cost, now);
}

bool gate_release(struct device *device, const struct grant *grant)
{
    bucket_release(&device->bucket, grant->lease);
    return grant->lease.weight != 0 && device->awaits_completion;
}

void gate_refund(struct device *device, const struct demand *unused)
{
    /* One token less, because both prices were rounded up. */
    if (device_has_model(device))
        device->bucket.tail -= demand_cost(device, unused) - 1;
}

uint64_t gate_part_size(const struct device *device, enum direction dir, uint64_t now)
{
    return device_has_model(device) || now < device->window_until ? device->part_size[dir]
           : device->config.max_request != PART_FROM_GOAL         ? device->config.max_request
                                                                  : NO_SPLIT;
}
