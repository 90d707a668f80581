#include "core/scheduler.h"

#include "core/gate.h"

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

static struct grant serve(struct scheduler *scheduler, uint16_t slot, uint64_t now)
{
    const struct demand demand = request_at(scheduler, slot)->demand;

    fair_queue_serve(scheduler, slot, now);
    return gate_dispatch(device_at(scheduler, demand.device), &demand, now);
}

/* The start of writeback or readahead takes no lease, so it has no need of the window. */
static enum gate check_gate(struct scheduler *scheduler, const struct demand *demand, uint64_t now,
                            uint64_t *opens_at)
{
    struct device *const device = device_at(scheduler, demand->device);
    enum gate gate =
        gate_check(device, class_at(scheduler, demand->class_id)->is_outranked, now, opens_at);

    if (gate == GATE_NEEDS_WINDOW && demand->yielding == YIELD_START)
        gate = GATE_OPEN;
    if (gate == GATE_OPEN)
        device->overdrawn = 0;
    return gate;
}

static bool may_overdraw(struct scheduler *scheduler, struct device *device,
                         const struct demand *demand)
{
    return device->overdrawn + demand_cost(device, demand) <= device->bucket.window &&
           fair_queue_is_underserved(scheduler, demand);
}

bool scheduler_limits_are_slack(struct scheduler *scheduler, const struct demand *demand,
                                uint64_t now)
{
    const enum direction dir = demand_direction(demand);
    struct device *const device = device_at(scheduler, demand->device);

    FOR_EACH_ANCESTOR (id, scheduler, demand->class_id) {
        if (!limits_are_slack(class_limits(scheduler, id), dir, now) ||
            (class_at(scheduler, id)->has_device_limits &&
             !limits_are_slack(node_limits(scheduler, node_at(device, id)), dir, now)))
            return false;
    }
    return true;
}

bool scheduler_try_admit(struct scheduler *scheduler, const struct demand *demand, uint64_t now,
                         struct grant *grant)
{
    const enum direction dir = demand_direction(demand);
    struct device *const device = device_at(scheduler, demand->device);
    const bool is_limited = class_is_limited(scheduler, demand->class_id, dir);

    if (demand_yields(demand) ||
        (is_limited &&
         (scheduler->busy_devices != 0 || !scheduler_limits_are_slack(scheduler, demand, now))) ||
        !gate_try_dispatch(device, demand, class_at(scheduler, demand->class_id)->is_outranked, now,
                           grant))
        return false;
    for (uint16_t id = checked_node(demand->class_id); is_limited && id != CLASS_ROOT;
         id = class_parent(scheduler, id)) {
        limits_charge(class_limits(scheduler, id), dir, demand->limited, now, now);
        if (class_at(scheduler, id)->has_device_limits)
            limits_charge(node_limits(scheduler, node_at(device, id)), dir, demand->limited, now,
                          now);
    }
    return true;
}

struct grant scheduler_force(struct scheduler *scheduler, const struct demand *demand, uint64_t now)
{
    fair_queue_charge(scheduler, demand, now, now);
    return gate_dispatch(device_at(scheduler, demand->device), demand, now);
}

enum queue_status scheduler_submit(struct scheduler *scheduler, const struct demand *demand,
                                   struct thread_queue *queue, struct owner owner,
                                   yield_function *opens_at, uint64_t now, struct request_id *id,
                                   struct grant *grant)
{
    const uint16_t slot = find_free_slot(scheduler);

    if (slot == 0) {
        *grant = scheduler_force(scheduler, demand, now);
        return QUEUE_GRANTED;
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
    if (fair_queue_winner(scheduler, device, opens_at, now) == slot) {
        const enum gate gate = check_gate(scheduler, demand, now, &(uint64_t){0});

        /* A class with a queue of its own would keep the overdraft from those it is meant for. */
        if (gate == GATE_OPEN ||
            (gate != GATE_FULL && is_alone && may_overdraw(scheduler, device, demand))) {
            device->overdrawn += gate != GATE_OPEN ? demand_cost(device, demand) : 0;
            *grant = serve(scheduler, slot, now);
            return QUEUE_GRANTED;
        }
    }
    *id = (struct request_id){.serial = ++scheduler->serial, .slot = slot};
    request->state = request_state(id->serial, REQUEST_WAITING);
    scheduler->busy_devices |= UINT64_C(1) << (demand->device % MAX_DEVICES);
    return QUEUE_WAITING;
}

/* Damaged links could offer one request again and again, and its class would pay each time. */
static uint16_t waiting_winner(struct scheduler *scheduler, struct device *device,
                               yield_function *opens_at, uint64_t now)
{
    for (int tries = 0; tries < 2; tries++) {
        const uint16_t slot = fair_queue_winner(scheduler, device, opens_at, now);

        if (slot == 0 || request_phase(request_at(scheduler, slot)->state) == REQUEST_WAITING)
            return slot;
        fair_queue_rebuild(scheduler, now);
    }
    return 0;
}

static uint16_t grant_on_device(struct scheduler *scheduler, size_t index, yield_function *opens_at,
                                uint64_t now, struct alarm *alarm, struct demand *demand,
                                struct grant *grant)
{
    struct device *const device = device_at(scheduler, index);
    struct alarm next = {.at = NEVER};
    struct alarm unpark = {0};
    enum gate gate = GATE_OPEN;

    fair_queue_unpark(scheduler, device, now, now);
    next.slot = waiting_winner(scheduler, device, opens_at, now);
    if (next.slot != 0)
        gate = check_gate(scheduler, &request_at(scheduler, next.slot)->demand, now, &next.at);
    if (next.slot != 0 && gate == GATE_OPEN) {
        struct request *const request = request_at(scheduler, next.slot);

        *demand = request->demand;
        *grant = request->grant = serve(scheduler, next.slot, now);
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

uint16_t scheduler_grant_next(struct scheduler *scheduler, yield_function *opens_at, uint64_t now,
                              struct alarm *alarm, struct demand *demand, struct grant *grant)
{
    /* Devices take turns, because a class's limit may span them. */
    const uint64_t later = ~UINT64_C(1) << (scheduler->last_device % MAX_DEVICES);
    const uint64_t rounds[] = {scheduler->busy_devices & later, scheduler->busy_devices & ~later};

    *alarm = (struct alarm){.at = NEVER};
    for (size_t round = 0; round < ARRAY_LENGTH(rounds); round++) {
        for (uint64_t devices = rounds[round]; devices != 0; devices &= devices - 1) {
            const uint8_t index = (uint8_t)__builtin_ctzll(devices);
            const uint16_t slot =
                grant_on_device(scheduler, index, opens_at, now, alarm, demand, grant);

            if (slot != 0) {
                scheduler->last_device = index;
                return slot;
            }
        }
    }
    return 0;
}

bool scheduler_is_waiting(struct scheduler *scheduler, struct request_id id)
{
    return request_at(scheduler, id.slot)->state == request_state(id.serial, REQUEST_WAITING);
}

struct request_id scheduler_request_id(struct scheduler *scheduler, uint16_t slot)
{
    return (struct request_id){request_at(scheduler, slot)->state / REQUEST_PHASES, slot};
}

enum queue_status scheduler_collect(struct scheduler *scheduler, struct request_id id,
                                    struct grant *grant)
{
    struct request *const request = request_at(scheduler, id.slot);
    uint64_t state = request->state;

    if (state == request_state(id.serial, REQUEST_WAITING))
        return QUEUE_WAITING;
    if (state != request_state(id.serial, REQUEST_GRANTED))
        return QUEUE_EVICTED;
    *grant = request->grant;
    return atomic_compare_exchange_strong(&request->state, &state, REQUEST_FREE) ? QUEUE_GRANTED
                                                                                 : QUEUE_EVICTED;
}

bool scheduler_withdraw(struct scheduler *scheduler, struct request_id id, uint64_t now,
                        struct grant *grant)
{
    const enum queue_status status = scheduler_collect(scheduler, id, grant);

    if (status == QUEUE_WAITING) {
        fair_queue_remove(scheduler, id.slot, now);
        request_at(scheduler, id.slot)->state = REQUEST_FREE;
    }
    return status == QUEUE_GRANTED;
}

void scheduler_refund(struct scheduler *scheduler, const struct demand *unused, uint64_t now)
{
    const enum direction dir = demand_direction(unused);
    struct device *const device = device_at(scheduler, unused->device);

    gate_refund(device, unused);
    FOR_EACH_ANCESTOR (id, scheduler, unused->class_id) {
        limits_refund(class_limits(scheduler, id), dir, unused->limited);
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

uint8_t scheduler_lane(struct scheduler *scheduler, uint8_t home, enum direction dir,
                       unsigned place)
{
    const struct lanes *const lanes = &device_at(scheduler, home)->lanes;
    const unsigned group = place % (unsigned)max_u64(lanes->groups, 1);
    const unsigned lane = lanes->is_duplex ? group * DIRECTIONS + dir : group;

    return lane == 0 ? home : lanes->devices[lane % MAX_LANES] % MAX_DEVICES;
}
