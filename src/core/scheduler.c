#include "core/scheduler.h"

#include "core/gate.h"
#include "core/yield.h"

/* After a request that should not wait for long turns, its class has short ones for this long. */
#define SHORT_TURNS_MEMORY (50 * MILLISECOND)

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

static bool is_in_no_hurry(struct scheduler *scheduler, const struct demand *demand)
{
    return class_at(scheduler, demand->class_id)->is_outranked && !demand->is_debt &&
           demand->disk.bytes > SMALL_REQUEST && !demand_yields(demand);
}

static struct node *node_of(struct scheduler *scheduler, const struct demand *demand)
{
    return node_at(device_at(scheduler, demand->device), demand->class_id);
}

static bool continues_turn(struct scheduler *scheduler, const struct demand *demand,
                           struct thread_queue *queue, uint64_t now)
{
    if (queue->key != demand_key(demand))
        queue->habit = (struct habit){0};

    const bool continues = !demand->is_debt && habit_note_arrival(&queue->habit, now);

    if (continues)
        anticipation_claim(&device_at(scheduler, demand->device)->anticipation, demand->class_id);
    if (!is_in_no_hurry(scheduler, demand) || !habit_is_prompt(&queue->habit))
        node_of(scheduler, demand)->short_turns_until = now + SHORT_TURNS_MEMORY;
    return continues;
}

static struct grant dispatch(struct scheduler *scheduler, const struct demand *demand,
                             enum turn turn, uint64_t now)
{
    struct grant grant = {
        .at = now,
        .is_outranked = class_at(scheduler, demand->class_id)->is_outranked,
        .has_long_turn = is_in_no_hurry(scheduler, demand) &&
                         now >= node_of(scheduler, demand)->short_turns_until,
    };

    gate_dispatch(device_at(scheduler, demand->device), demand, turn, &grant);
    if (demand_yields(demand))
        yield_dispatch(scheduler, demand, &grant);
    return grant;
}

static struct grant serve(struct scheduler *scheduler, uint16_t slot, enum turn turn, uint64_t now)
{
    const struct demand demand = request_at(scheduler, slot)->demand;

    fair_queue_serve(scheduler, slot, now);
    return dispatch(scheduler, &demand, turn, now);
}

/* Under a flood that the window does not cover, waiting for it would only add to the latency of the
 * class that matters most. */
static bool is_spared(struct scheduler *scheduler, const struct demand *demand)
{
    return device_at(scheduler, demand->device)->outsiders.prevail &&
           demand->yielding == YIELD_NONE && !class_at(scheduler, demand->class_id)->is_outranked;
}

static enum gate check_gate(struct scheduler *scheduler, const struct demand *demand, uint64_t now,
                            uint64_t *opens_at)
{
    const enum gate gate =
        gate_check(device_at(scheduler, demand->device), demand->class_id, now, opens_at);
    const bool passes_window = is_spared(scheduler, demand) || demand->yielding == YIELD_START;

    return gate == GATE_NEEDS_WINDOW && passes_window ? GATE_OPEN : gate;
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

    gate_note_arrival(device, demand, class_at(scheduler, demand->class_id)->is_outranked, now);
    return !scheduler_is_limited(scheduler, demand) && !demand_yields(demand) &&
           gate_try_dispatch(device, demand, now, grant);
}

bool scheduler_limits_are_slack(struct scheduler *scheduler, const struct demand *demand,
                                uint64_t now)
{
    const enum direction dir = demand_direction(demand);
    struct device *const device = device_at(scheduler, demand->device);

    for (uint16_t id = checked_node(demand->class_id); id != CLASS_ROOT;
         id = class_parent(scheduler, id)) {
        if (!limits_are_slack(class_limits(scheduler, id), dir, now) ||
            (class_at(scheduler, id)->has_device_limits &&
             !limits_are_slack(node_limits(scheduler, node_at(device, id)), dir, now)))
            return false;
    }
    return true;
}

bool scheduler_try_admit_limited(struct scheduler *scheduler, const struct demand *demand,
                                 uint64_t now, struct grant *grant)
{
    const enum direction dir = demand_direction(demand);
    struct device *const device = device_at(scheduler, demand->device);

    if (scheduler->busy_devices != 0 || demand_yields(demand) ||
        !scheduler_limits_are_slack(scheduler, demand, now) ||
        !gate_try_dispatch(device, demand, now, grant))
        return false;
    for (uint16_t id = checked_node(demand->class_id); id != CLASS_ROOT;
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
    return dispatch(scheduler, demand, OUT_OF_TURN, now);
}

enum queue_status scheduler_submit(struct scheduler *scheduler, const struct demand *demand,
                                   struct thread_queue *queue, struct owner owner, uint64_t now,
                                   struct request_id *id, struct grant *grant)
{
    const uint16_t slot = find_free_slot(scheduler);

    if (slot == 0) {
        *grant = scheduler_force(scheduler, demand, now);
        return QUEUE_GRANTED;
    }

    struct request *const request = request_at(scheduler, slot);
    struct device *const device = device_at(scheduler, demand->device);
    const bool is_alone = node_of(scheduler, demand)->requests[demand_direction(demand)] == 0;

    gate_note_arrival(device, demand, class_at(scheduler, demand->class_id)->is_outranked, now);
    request->arrived = now;
    request->demand = *demand;
    request->owner = owner;
    fair_queue_unpark(scheduler, device, now, now);
    fair_queue_add(scheduler, slot, queue, continues_turn(scheduler, demand, queue, now), now);

    /* The place at the tail belongs to whoever is winning now, not to whoever came first. */
    const bool wins = fair_queue_winner(scheduler, device, now) == slot;

    /* Nor does a request that is spared the window wait behind one that is not. */
    if (wins ||
        (is_alone && is_spared(scheduler, demand) && !scheduler_is_limited(scheduler, demand) &&
         bucket_in_flight(&device->bucket, now).tokens >= device->bucket.window)) {
        uint64_t opens_at;
        const enum gate gate = check_gate(scheduler, demand, now, &opens_at);

        if (gate == GATE_OPEN) {
            *grant = serve(scheduler, slot, IN_TURN, now);
            return QUEUE_GRANTED;
        }
        /* A class with a queue of its own would keep the overdraft from those it is meant for. */
        if (wins && gate != GATE_FULL && is_alone && may_overdraw(scheduler, device, demand)) {
            device->overdrawn += demand_cost(device, demand);
            *grant = serve(scheduler, slot, OUT_OF_TURN, now);
            return QUEUE_GRANTED;
        }
    }
    *id = (struct request_id){.serial = ++scheduler->serial, .slot = slot};
    request->state = request_state(id->serial, REQUEST_WAITING);
    scheduler->busy_devices |= UINT64_C(1) << (demand->device % MAX_DEVICES);
    return QUEUE_WAITING;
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
        gate = check_gate(scheduler, &request_at(scheduler, next.slot)->demand, now, &next.at);
    if (next.slot != 0 && gate == GATE_OPEN) {
        struct request *const request = request_at(scheduler, next.slot);

        request->grant = serve(scheduler, next.slot, IN_TURN, now);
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

bool scheduler_release(struct scheduler *scheduler, const struct demand *demand,
                       const struct grant *grant)
{
    struct device *const device = device_at(scheduler, demand->device);
    const bool yields = yield_release(device, grant);

    return gate_release(device, demand, grant) || yields;
}

void scheduler_note_completion(struct scheduler *scheduler, const struct demand *demand,
                               const struct grant *grant, uint64_t now)
{
    struct device *const device = device_at(scheduler, demand->device);

    if (grant->is_yielding)
        yield_note_completion(scheduler, demand, grant, now);
    if (grant->lease.weight == 0)
        return;
    gate_note_completion(device, demand, grant, now);
    if (device->is_unreadable)
        outsiders_infer(&device->outsiders, subtract_or_zero(now, grant->at),
                        device->bucket.window / TOKENS_PER_NS);
}

void scheduler_keep_room(struct scheduler *scheduler, const struct demand *demand,
                         const struct grant *grant, uint64_t now)
{
    anticipation_keep(&device_at(scheduler, demand->device)->anticipation, demand->class_id,
                      grant->lease.weight, now);
}

void scheduler_refund(struct scheduler *scheduler, const struct demand *unused, uint64_t now)
{
    const enum direction dir = demand_direction(unused);
    struct device *const device = device_at(scheduler, unused->device);

    gate_refund(device, unused);
    for (uint16_t id = checked_node(unused->class_id); id != CLASS_ROOT;
         id = class_parent(scheduler, id)) {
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

uint64_t scheduler_part_size(struct scheduler *scheduler, const struct demand *demand, uint64_t now)
{
    const enum direction dir = demand_direction(demand);
    const uint64_t for_limits = class_at(scheduler, demand->class_id)->part_size[dir];
    const struct device *const device = device_at(scheduler, demand->device);
    uint64_t for_disk = gate_part_size(device, dir, now);

    if (device->config.max_request == PART_FROM_GOAL && is_spared(scheduler, demand))
        for_disk = NO_SPLIT;
    else if (device->config.max_request == PART_FROM_GOAL && demand->yielding == YIELD_REQUEST)
        for_disk = yield_blocking_part_size(device, now);
    return max_u64(min_u64(for_limits, for_disk), MIN_PART);
}

uint8_t scheduler_lane(struct scheduler *scheduler, uint8_t home, enum direction dir,
                       unsigned place)
{
    const struct lanes *const lanes = &device_at(scheduler, home)->lanes;
    const unsigned group = place % (unsigned)max_u64(lanes->groups, 1);
    const unsigned lane = lanes->is_duplex ? group * DIRECTIONS + dir : group;

    return lane == 0 ? home : lanes->devices[lane % MAX_LANES] % MAX_DEVICES;
}
