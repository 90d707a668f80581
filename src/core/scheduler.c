#include "core/scheduler.h"

/* After a request has had to wait, accounts are kept and lost time is made up for this long. */
#define CONTENTION_MEMORY (50 * MILLISECOND)

enum gate {
    GATE_OPEN,
    GATE_NEEDS_TIME,   /* head has not passed the tail */
    GATE_NEEDS_WINDOW, /* ceil has not */
    GATE_FULL,         /* max_inflight, which nobody may overdraw */
};

static uint64_t demand_cost(const struct device *device, const struct demand *demand)
{
    return price_cost(&device->price, demand_direction(demand), demand->disk);
}

/* Owners free their slots without the lock, so there is no free list: a cursor sweeps a span that
 * grows only under load, which also keeps the untouched slots out of memory. */
static uint16_t find_free_slot(struct scheduler *scheduler)
{
    size_t span = request_span(scheduler);

    for (size_t tried = 1; tried <= REQUEST_SLOTS; tried++) {
        const uint32_t slot =
            scheduler->request_cursor + 1 < span ? scheduler->request_cursor + 1 : 1;

        scheduler->request_cursor = slot;
        if (slot != 0 && request_phase(request_at(scheduler, slot)->state) == REQUEST_FREE)
            return (uint16_t)slot;
        if (tried == span / 2 && span < REQUEST_SLOTS) {
            scheduler->request_cursor = (uint32_t)span - 1;
            span = min_u64(span + FIRST_REQUEST_SPAN, REQUEST_SLOTS);
            scheduler->request_span = (uint32_t)span;
        }
    }
    return 0;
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
    if (!device->is_paced)
        return GATE_OPEN;

    const int64_t level = refill(device, now);

    if (level < 0) {
        *opens_at = now + bucket_time_to_earn(bucket, (uint64_t)-level);
        return GATE_NEEDS_TIME;
    }
    if (in_flight.tokens >= bucket->window)
        window_note_full(&device->tuner, bucket, now);
    if (window_probe_holds(&device->tuner, in_flight, now))
        return GATE_NEEDS_WINDOW;
    return in_flight.tokens >= bucket->window ? GATE_NEEDS_WINDOW : GATE_OPEN;
}

/* For a device with a request ready to go. */
static enum gate check_gate(struct device *device, uint64_t now, uint64_t *opens_at)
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

static struct grant take_tokens(struct device *device, const struct demand *demand, uint64_t now)
{
    const uint64_t cost = demand_cost(device, demand);
    struct grant grant = {.at = now};

    if (device->is_paced)
        bucket_take(&device->bucket, cost);
    if (!demand->is_arrears && (device->is_paced || device->config.max_inflight != UNLIMITED))
        grant.lease = bucket_lease(&device->bucket, cost, now);
    return grant;
}

static struct grant serve_in_turn(struct scheduler *scheduler, uint16_t slot, uint64_t now)
{
    const struct demand demand = request_at(scheduler, slot)->demand;
    struct device *const device = device_at(scheduler, demand.device);
    struct grant grant = take_tokens(device, &demand, now);

    grant.is_probe = grant.lease.weight != 0 && window_claim_probe(&device->tuner, now);
    device->overdrawn = 0;
    fair_queue_serve(scheduler, slot, now);
    return grant;
}

static bool may_overdraw(struct scheduler *scheduler, struct device *device,
                         const struct demand *demand)
{
    return device->overdrawn + demand_cost(device, demand) <= device->bucket.window &&
           fair_queue_is_underserved(scheduler, demand);
}

bool scheduler_try_admit(struct scheduler *scheduler, const struct demand *demand, uint64_t now,
                         struct grant *grant)
{
    struct device *const device = device_at(scheduler, demand->device);

    if (scheduler_is_limited(scheduler, demand) || device->config.max_inflight != UNLIMITED ||
        now < device->contended_until)
        return false;
    *grant = (struct grant){.at = now};
    if (!device->is_paced)
        return true;

    const uint64_t cost = demand_cost(device, demand);

    if (!bucket_try_take(&device->bucket, cost, now))
        return false;
    if (!demand->is_arrears)
        grant->lease = bucket_lease(&device->bucket, cost, now);
    return true;
}

struct grant scheduler_force(struct scheduler *scheduler, const struct demand *demand, uint64_t now)
{
    struct device *const device = device_at(scheduler, demand->device);

    if (device->is_paced)
        refill(device, now);
    fair_queue_charge(scheduler, demand, now, now);
    return take_tokens(device, demand, now);
}

enum ticket_status scheduler_submit(struct scheduler *scheduler, const struct demand *demand,
                                    struct thread_queue *queue, struct owner owner, uint64_t now,
                                    struct ticket *ticket, struct grant *grant)
{
    const uint16_t slot = find_free_slot(scheduler);

    if (slot == 0) {
        *grant = scheduler_force(scheduler, demand, now);
        return TICKET_GRANTED;
    }

    struct request *const request = request_at(scheduler, slot);
    struct device *const device = device_at(scheduler, demand->device);
    const bool is_alone =
        node_at(device, demand->class_id)->requests[demand_direction(demand)] == 0;

    request->arrived = now;
    request->demand = *demand;
    request->owner = owner;
    fair_queue_unpark(scheduler, device, now, now);
    fair_queue_add(scheduler, slot, queue, now);

    /* The place at the tail belongs to whoever is winning now, not to whoever came first. */
    if (fair_queue_winner(scheduler, device, now) == slot) {
        uint64_t opens_at;
        const enum gate gate = check_gate(device, now, &opens_at);

        if (gate == GATE_OPEN) {
            *grant = serve_in_turn(scheduler, slot, now);
            return TICKET_GRANTED;
        }
        /* A class with a queue of its own would keep the overdraft from those it is meant for. */
        if (gate != GATE_FULL && is_alone && may_overdraw(scheduler, device, demand)) {
            device->overdrawn += demand_cost(device, demand);
            *grant = take_tokens(device, demand, now);
            fair_queue_serve(scheduler, slot, now);
            return TICKET_GRANTED;
        }
    }
    *ticket = (struct ticket){.serial = ++scheduler->serial, .slot = slot};
    request->state = request_state(ticket->serial, REQUEST_WAITING);
    scheduler->busy_devices |= UINT64_C(1) << (demand->device % MAX_DEVICES);
    return TICKET_WAITING;
}

static uint16_t grant_on_device(struct scheduler *scheduler, size_t index, uint64_t now,
                                struct alarm *alarm)
{
    struct device *const device = device_at(scheduler, index);
    struct alarm next = {.at = NEVER};
    struct alarm unpark = {0};
    enum gate gate = GATE_OPEN;

    fair_queue_unpark(scheduler, device, now, now);
    next.slot = fair_queue_winner(scheduler, device, now);
    if (next.slot != 0)
        gate = check_gate(device, now, &next.at);
    if (next.slot != 0 && gate == GATE_OPEN) {
        struct request *const request = request_at(scheduler, next.slot);

        request->grant = serve_in_turn(scheduler, next.slot, now);
        request->state = request_state(request->state / REQUEST_PHASES, REQUEST_GRANTED);
        return next.slot;
    }

    device->has_backlog = next.slot != 0;
    if (gate < GATE_NEEDS_WINDOW && device->awaits_completion)
        device->awaits_completion = false;
    unpark.at = fair_queue_next_unpark(device, &unpark.slot);
    if (unpark.at < next.at)
        next = unpark;
    if (next.slot == 0 && unpark.at == NEVER)
        scheduler->busy_devices &= ~(UINT64_C(1) << index);
    if (next.at < alarm->at)
        *alarm = next;
    return 0;
}

uint16_t scheduler_grant_next(struct scheduler *scheduler, uint64_t now, struct alarm *alarm)
{
    /* Devices take turns, because a class's limit may span them. */
    const uint64_t later = ~UINT64_C(1) << (scheduler->last_device % MAX_DEVICES);
    const uint64_t rounds[] = {scheduler->busy_devices & later, scheduler->busy_devices & ~later};

    *alarm = (struct alarm){.at = NEVER};
    for (size_t round = 0; round < ARRAY_LENGTH(rounds); round++) {
        for (uint64_t devices = rounds[round]; devices != 0; devices &= devices - 1) {
            const uint8_t index = (uint8_t)__builtin_ctzll(devices);
            const uint16_t slot = grant_on_device(scheduler, index, now, alarm);

            if (slot != 0) {
                scheduler->last_device = index;
                return slot;
            }
        }
    }
    return 0;
}

bool scheduler_is_waiting(struct scheduler *scheduler, struct ticket ticket)
{
    return request_at(scheduler, ticket.slot)->state ==
           request_state(ticket.serial, REQUEST_WAITING);
}

struct ticket scheduler_ticket_at(struct scheduler *scheduler, uint16_t slot)
{
    return (struct ticket){request_at(scheduler, slot)->state / REQUEST_PHASES, slot};
}

enum ticket_status scheduler_collect(struct scheduler *scheduler, struct ticket ticket,
                                     struct grant *grant)
{
    struct request *const request = request_at(scheduler, ticket.slot);
    uint64_t state = request->state;

    if (state == request_state(ticket.serial, REQUEST_WAITING))
        return TICKET_WAITING;
    if (state != request_state(ticket.serial, REQUEST_GRANTED))
        return TICKET_LOST;
    *grant = request->grant;
    return atomic_compare_exchange_strong(&request->state, &state, REQUEST_FREE) ? TICKET_GRANTED
                                                                                 : TICKET_LOST;
}

bool scheduler_withdraw(struct scheduler *scheduler, struct ticket ticket, uint64_t now,
                        struct grant *grant)
{
    const enum ticket_status status = scheduler_collect(scheduler, ticket, grant);

    if (status == TICKET_WAITING) {
        fair_queue_remove(scheduler, ticket.slot, now);
        request_at(scheduler, ticket.slot)->state = REQUEST_FREE;
    }
    return status == TICKET_GRANTED;
}

bool scheduler_release(struct scheduler *scheduler, const struct demand *demand,
                       const struct grant *grant)
{
    struct device *const device = device_at(scheduler, demand->device);

    if (grant->lease.weight == 0)
        return false;
    bucket_release(&device->bucket, grant->lease);
    return grant->is_probe || device->awaits_completion;
}

void scheduler_note_completion(struct scheduler *scheduler, const struct demand *demand,
                               const struct grant *grant, uint64_t now)
{
    if (grant->is_probe)
        window_probe_done(&device_at(scheduler, demand->device)->tuner,
                          subtract_or_zero(now, grant->at), now);
}

void scheduler_refund(struct scheduler *scheduler, const struct demand *unused, uint64_t now)
{
    const enum direction dir = demand_direction(unused);
    struct device *const device = device_at(scheduler, unused->device);

    /* One token less, because both prices were rounded up. */
    if (device->is_paced)
        bucket_give_back(&device->bucket, demand_cost(device, unused) - 1);
    for (uint16_t id = checked_class(unused->class_id); id != CLASS_ROOT;
         id = class_parent(scheduler, id)) {
        limits_refund(&class_at(scheduler, id)->limits, dir, unused->limited);
        limits_refund(node_limits(scheduler, node_at(device, id)), dir, unused->limited);
    }
    fair_queue_refund(scheduler, unused);
    scheduler_review_limits(scheduler, now);
}

void scheduler_review_limits(struct scheduler *scheduler, uint64_t now)
{
    for (uint64_t devices = scheduler->busy_devices; devices != 0; devices &= devices - 1)
        fair_queue_unpark(scheduler, device_at(scheduler, (size_t)__builtin_ctzll(devices)), NEVER,
                          now);
}

uint64_t scheduler_part_size(struct scheduler *scheduler, const struct demand *demand)
{
    const enum direction dir = demand_direction(demand);
    const uint64_t size = min_u64(device_at(scheduler, demand->device)->part_size[dir],
                                  class_at(scheduler, demand->class_id)->part_size[dir]);

    return max_u64(size, MIN_PART);
}
