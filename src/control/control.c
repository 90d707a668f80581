#include "control/control.h"

#include "control/depth.h"
#include "core/gate.h"

/* Classes that alternate on a device compete for a few times the gap between their turns, so a
 * stray request holds others back only briefly, and one a second is still covered. A class that
 * returns to a flood of those it outranks is waited for much longer. */
#define GAPS_PER_COMPETITION 4
#define SHORTEST_COMPETITION (100 * MILLISECOND)
#define LONGEST_GAP (2 * SECOND)
#define LONGEST_GAP_ABOVE_FLOOD (60 * SECOND)
/* The kernel's counters feed the estimator until nothing has yielded for this long. */
#define YIELDING_MEMORY (2 * SECOND)
/* At the whole of the default floor, a slow disk would be busy for over 1% of the time. */
#define FLOOR_IN_PAUSE (DEFAULT_FLOOR / 8)

static void note_arrival(struct control *control, const struct demand *demand, uint64_t now)
{
    struct scheduler *const scheduler = &control->scheduler;
    struct device *const device = device_at(scheduler, demand->device);
    struct disk_control *const disk = control_of_lane(control, demand->device);
    const uint64_t last_seen = disk->last_class_seen_at;

    /* Nobody waits for a write to the page cache, and what yields needs no window. */
    if ((demand->is_debt && demand->is_write) || demand->yielding != YIELD_NONE ||
        device_has_model(device))
        return;
    if (disk->last_class != demand->class_id) {
        const uint64_t gap = subtract_or_zero(now, disk->last_class_since);
        const bool was_outranked = class_at(scheduler, disk->last_class)->is_outranked;
        const bool is_outranked = class_at(scheduler, demand->class_id)->is_outranked;
        const bool meets_flood = was_outranked && !is_outranked;
        const bool is_regular =
            disk->has_alternated && gap < (meets_flood ? LONGEST_GAP_ABOVE_FLOOD : LONGEST_GAP);
        const uint64_t until =
            now + max_u64(SHORTEST_COMPETITION, is_regular ? GAPS_PER_COMPETITION * gap : 0);

        disk->has_alternated = last_seen != 0 && subtract_or_zero(now, last_seen) < LONGEST_GAP;
        if (disk->has_alternated && until > device->window_until)
            device->window_until = until;
        disk->has_outranked = was_outranked != is_outranked;
        disk->last_class = demand->class_id;
        disk->last_class_since = now;
    }
    if (now > last_seen + MILLISECOND)
        disk->last_class_seen_at = now;
}

static struct disk_sample own_sample(struct control *control, size_t lane, uint64_t now)
{
    const struct disk_control *const disk = control_of_lane(control, lane);

    return (struct disk_sample){
        .at = now,
        .done = {{disk->done_ops[DIR_READ], disk->done_ops[DIR_WRITE]},
                 {disk->done_bytes[DIR_READ], disk->done_bytes[DIR_WRITE]}},
        .latency = disk->done_latency,
        .in_flight = bucket_in_flight(&device_at(&control->scheduler, lane)->bucket, now).requests,
        .largest_request = UINT32_MAX,
        .is_own = true,
    };
}

/* A model's tokens need not be true disk time, so the window is converted at the usual request. */
static void set_window(struct device *device, struct disk_control *disk)
{
    const struct estimator *const estimator = &disk->estimator;
    const uint64_t cost = estimator->usual_cost;
    const uint64_t least = device->config.latency_goal;
    uint64_t window = depth_window(estimator, cost);

    disk->latency = estimator->latency != 0 ? estimator->latency : cost;
    if (estimator->round_trip == 0 || cost == 0)
        return;
    if (device_has_model(device)) {
        window = scale(window, estimator_total_cost(&device->price, &estimator->probed),
                       estimator_total_cost(&estimator->price, &estimator->probed));
    } else {
        for (size_t dir = 0; dir < DIRECTIONS; dir++) {
            device->price.per_op[dir] = estimator->price.per_op[dir];
            device->price.per_byte[dir] = estimator->price.per_byte[dir];
        }
        /* The last request may end beyond the window, by half of itself on average. */
        window -= cost / 2;
        gate_size_parts(device,
                        max_u64(least, estimator_round_trip(estimator, 0) + estimator->goal) *
                            TOKENS_PER_NS);
    }
    device->bucket.window = min_u64(max_u64(window, least), SECOND) * TOKENS_PER_NS;
}

/* A device that has been configured anew may be another disk. */
static void follow_config(struct control *control, size_t lane, uint64_t now)
{
    struct disk_control *const disk = control_of_lane(control, lane);
    const struct device *const device = device_at(&control->scheduler, lane);

    if (disk->generation == device->generation)
        return;
    disk->generation = device->generation;
    disk->estimator.phase = PHASE_UNSTARTED;
    disk->flow.ratio = RATE_FACTOR_ONE;
    disk->flow.sampled_at = now;
}

/* The bucket's own requests feed the estimator, while its window holds. */
static void steer_bucket(struct control *control, size_t lane, uint64_t now)
{
    struct device *const device = device_at(&control->scheduler, lane);
    struct disk_control *const disk = control_of_lane(control, lane);
    struct estimator *const estimator = &disk->estimator;

    follow_config(control, lane, now);
    disk->steer_at = now + SHORTEST_COMPETITION / 10;
    /* The highest class is held only to give a lower one its share. */
    device->spared_until =
        disk->has_outranked && !device_has_model(device) &&
                (device->takes_one || now > disk->outranked_waited_at + SHORTEST_COMPETITION)
            ? NEVER
            : disk->flooded_until;
    if (device->config.releases_by_time && device_has_model(device)) {
        device->surcharge =
            flow_surcharge(&disk->flow, device->config.latency_goal,
                           bucket_in_flight(&device->bucket, now).requests == 0, now);
    } else if (now < disk->yields_until || now < disk->flooded_until) {
        device->takes_one = false;
    } else if (now < device->window_until &&
               (device->awaits_completion || device->takes_one ||
                (!device_has_model(device) &&
                 bucket_in_flight(&device->bucket, now).requests > 3))) {
        estimator->was_held |= device->awaits_completion;
        if (estimator->phase == PHASE_RUNNING && now < estimator->phase_ends_at)
            return;

        const struct disk_sample sample = own_sample(control, lane, now);

        estimator_ask(estimator, max_u64(estimator_round_trip(estimator, 0) / 2, 350 * MICROSECOND),
                      false);
        estimator_observe(estimator, &sample);
        if (estimator->phase != PHASE_RUNNING && !device->takes_one)
            disk->counted_from = now;
        device->takes_one = estimator->phase != PHASE_RUNNING;
        if (estimator->period_began.at == now)
            set_window(device, disk);
    }
}

/* The jobs within one that yields share its floor. */
static uint64_t *floor_of(struct control *control, const struct demand *demand)
{
    struct scheduler *const scheduler = &control->scheduler;
    uint16_t id = checked_node(demand->class_id);

    while (id >= CLASS_SLOTS && class_at(scheduler, class_parent(scheduler, id))->yield.is_own &&
           class_at(scheduler, id)->job_yield.floor == 0)
        id = class_parent(scheduler, id);
    return &control_of_disk(control, demand->device)->floor_at[id];
}

static uint64_t yield_opens_at(struct scheduler *scheduler, const struct demand *demand,
                               uint64_t now)
{
    struct control *const control = (struct control *)scheduler;
    struct disk_control *const disk = control_of_disk(control, demand->device);
    struct estimator *const estimator = &disk->estimator;
    const struct yield_config *const own = &class_at(scheduler, demand->class_id)->yield;
    const struct restraint restraint = targets_restraint(scheduler, disk->targets, demand, now);
    const bool gives_way = own->is_own || own->is_asked_for;
    /* A job with a file locked may double others' wait, since they may be waiting for the lock. */
    const bool is_excused =
        gives_way && demand->holds_lock && !class_at(scheduler, demand->class_id)->is_below_target;
    uint64_t goal = own->goal;

    if (goal == GOAL_FROM_DISK && (gives_way || restraint.goal == 0))
        goal = depth_default_goal(estimator);
    if (is_excused)
        goal = max_u64(goal, scale(estimator->round_trip,
                                   2 * min_u64(estimator_others_in_flight(estimator), ONE), ONE));
    estimator_ask(estimator, min_u64(least_given(goal, restraint.goal), SECOND),
                  gives_way
                      ? !is_excused
                      : restraint.goal == 0 && estimator_others_in_flight(estimator) >= 2 * ONE);

    const uint64_t opens_at =
        min_u64(*floor_of(control, demand),
                restraint.pauses ? now + MILLISECOND
                                 : depth_opens_at(estimator, demand, disk->in_flight, now));

    disk->has_waiters |= opens_at > now;
    return opens_at;
}

/* By default a small request counts as a chunk, or the floor could take all of a disk's IOPS. */
static void charge_floor(struct control *control, const struct demand *demand, uint64_t now)
{
    struct disk_control *const disk = control_of_disk(control, demand->device);
    const struct yield_config *const own = &class_at(&control->scheduler, demand->class_id)->yield;
    const uint64_t disk_rate =
        price_model(&disk->estimator.price).bandwidth[demand_direction(demand)];
    const uint64_t rate = targets_restraint(&control->scheduler, disk->targets, demand, now).pauses
                              ? FLOOR_IN_PAUSE
                              : max_u64(DEFAULT_FLOOR, scale(disk_rate, own->share, WHOLE_DISK));
    const uint64_t bytes = max_u64(demand->disk.bytes, own->floor != 0 ? 0 : MIN_PART);
    uint64_t *const floor_at = floor_of(control, demand);

    *floor_at = floor_due_after(*floor_at, own->floor != 0 ? own->floor : rate, bytes, now);
}

static void note_dispatch(struct control *control, const struct demand *demand,
                          const struct grant *grant)
{
    const struct device *const device = device_at(&control->scheduler, demand->device);
    const uint64_t now = grant->at;

    if (grant->lease.weight != 0 && device->window_until != NEVER)
        control_of_lane(control, demand->device)->flow.dispatched++;
    if (!demand_yields(demand))
        return;

    struct disk_control *const disk = control_of_disk(control, demand->device);
    struct estimator *const estimator = &disk->estimator;
    const uint64_t cut =
        divide_up(demand->disk.bytes, max_u64(estimator->latest.largest_request, MIN_PART));
    const struct ticket sent = {demand->disk.bytes, (uint32_t)max_u64(demand->disk.ops, cut)};
    const uint32_t senders = bucket_in_flight(&device->bucket, now).requests;

    estimator_note_sent(estimator, demand_direction(demand), sent, now);
    disk->in_flight = (uint32_t)min_u64((uint64_t)disk->in_flight + sent.ops, UINT32_MAX);
    disk->senders = (uint32_t)max_u64(senders * UINT64_C(16), disk->senders - (disk->senders != 0));
    charge_floor(control, demand, now);
    targets_note_disturbance(
        &control->scheduler, disk->targets, demand,
        estimator->busy_until - now + estimator->latency + estimator->flush_delay, now);
}

bool control_try_admit(struct control *control, const struct demand *demand, uint64_t now,
                       struct grant *grant)
{
    note_arrival(control, demand, now);
    /* Now and then one goes the slow way, on which the estimator is fed. */
    if ((device_at(&control->scheduler, demand->device)->window_until - now - 1 < NEVER / 2 &&
         now >= control_of_lane(control, demand->device)->steer_at) ||
        !scheduler_try_admit(&control->scheduler, demand, now, grant))
        return false;
    if (grant->lease.weight != 0)
        note_dispatch(control, demand, grant);
    return true;
}

enum queue_status control_submit(struct control *control, const struct demand *demand,
                                 struct thread_queue *queue, struct owner owner, uint64_t now,
                                 struct request_id *id, struct grant *grant)
{
    note_arrival(control, demand, now);
    steer_bucket(control, demand->device, now);

    const enum queue_status status = scheduler_try_admit(&control->scheduler, demand, now, grant)
                                         ? QUEUE_GRANTED
                                         : scheduler_submit(&control->scheduler, demand, queue,
                                                            owner, yield_opens_at, now, id, grant);

    if (status == QUEUE_GRANTED)
        note_dispatch(control, demand, grant);
    else if (class_at(&control->scheduler, demand->class_id)->is_outranked &&
             !device_at(&control->scheduler, demand->device)->takes_one)
        control_of_lane(control, demand->device)->outranked_waited_at = now;
    return status;
}

struct grant control_force(struct control *control, const struct demand *demand, uint64_t now)
{
    const struct grant grant = scheduler_force(&control->scheduler, demand, now);

    note_dispatch(control, demand, &grant);
    return grant;
}

uint16_t control_grant_next(struct control *control, uint64_t now, struct alarm *alarm)
{
    for (uint64_t busy = control->scheduler.busy_devices; busy != 0; busy &= busy - 1)
        steer_bucket(control, (size_t)__builtin_ctzll(busy), now);

    struct demand demand;
    struct grant grant;
    const uint16_t slot =
        scheduler_grant_next(&control->scheduler, yield_opens_at, now, alarm, &demand, &grant);

    if (slot != 0)
        note_dispatch(control, &demand, &grant);
    return slot;
}

bool control_release(struct control *control, const struct demand *demand,
                     const struct grant *grant, uint64_t now)
{
    struct disk_control *const disk = control_of_lane(control, demand->device);
    struct device *const device = device_at(&control->scheduler, demand->device);
    const enum direction dir = demand_direction(demand);

    if (grant->lease.weight == 0)
        return false;
    /* A class that is stuck behind a long queue has not left. */
    if (now > grant->at + SHORTEST_COMPETITION && device->window_until != 0 &&
        device->window_until != NEVER)
        device->window_until =
            max_u64(device->window_until, now + 2 * min_u64(now - grant->at, LONGEST_GAP));
    if (grant->at >= disk->counted_from &&
        (device->window_until != NEVER || now < device->contended_until || demand_yields(demand))) {
        disk->largest_sent =
            (uint32_t)max_u64(demand->disk.bytes, disk->largest_sent - disk->largest_sent / 64);
        disk->done_ops[dir]++;
        disk->done_bytes[dir] += demand->disk.bytes;
        disk->done_latency += subtract_or_zero(now, grant->at);
    }
    if (device->window_until != NEVER)
        disk->flow.completed++;
    return gate_release(device, grant) ||
           (demand_yields(demand) && control_of_disk(control, demand->device)->has_waiters);
}

uint64_t control_samples_due(struct control *control, const struct demand *demand, uint64_t now)
{
    const bool yields = demand != NULL && demand_yields(demand);
    const uint64_t own = yields ? UINT64_C(1) << demand->device % MAX_DEVICES : 0;
    uint64_t due = 0;

    for (uint64_t lanes = control->scheduler.busy_devices | own; lanes != 0; lanes &= lanes - 1) {
        const size_t lane = (size_t)__builtin_ctzll(lanes);
        struct disk_control *const disk = control_of_disk(control, lane);
        const bool is_own = (own >> lane & 1) != 0;
        /* A direct request has just made room, or is about to need it. */
        const uint64_t interval = is_own && !demand->is_debt && disk->has_waiters
                                      ? 0
                                      : depth_sample_interval(&disk->estimator);

        if (is_own)
            disk->yields_until = now + YIELDING_MEMORY;
        if (is_own || disk->has_waiters ? now - disk->estimator.latest.at >= interval
                                        : device_at(&control->scheduler, lane)->awaits_completion &&
                                              now - disk->checked_at >= SHORTEST_COMPETITION / 2)
            due |= UINT64_C(1) << (disk - control->disks);
    }
    return due;
}

void control_report(struct control *control, size_t home, const struct disk_sample *sample,
                    uint64_t now)
{
    struct disk_control *const disk = control_of_lane(control, home);
    struct estimator *const estimator = &disk->estimator;
    const struct disk_sample own = own_sample(control, home, now);

    /* Behind a flood from outside, the window would only keep the highest class from its turn. */
    disk->checked_at = now;
    if (!disk->has_waiters && now >= disk->yields_until) {
        const uint64_t ours =
            max_u64(subtract_or_zero(disk->flow.dispatched, disk->flow.completed), own.in_flight) *
            divide_up(disk->largest_sent | 1,
                      max_u64(sample != NULL ? sample->largest_request : 0, MIN_PART));

        if (sample != NULL && sample->in_flight > ours + ours / 2 + 4) {
            disk->flooded_until = now + 2 * SHORTEST_COMPETITION;
            if (estimator->phase != PHASE_UNSTARTED)
                estimator->phase = PHASE_DRAINING;
        }
        return;
    }
    follow_config(control, home, now);
    estimator_observe(estimator, sample != NULL ? sample : &own);
    /* One that has been granted may not have reached the kernel yet. */
    disk->in_flight = (uint32_t)max_u64(estimator->latest.in_flight, own.in_flight);
    set_window(device_at(&control->scheduler, home), disk);
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        disk->chunk[dir] = depth_chunk(estimator, dir);
        disk->window[dir] =
            depth_bytes_in(estimator, dir, depth_window(estimator, estimator->goal / 2));
    }
    if (atomic_exchange(&disk->has_waiters, false))
        scheduler_review_limits(&control->scheduler, now);
}

struct stride control_stride(struct control *control, const struct demand *demand)
{
    const struct disk_control *const disk = control_of_disk(control, demand->device);
    const enum direction dir = demand_direction(demand);
    /* The kernel may let only one write go at a time, and a floor must be met all the same. */
    const uint64_t for_floor = min_u64(
        scale(class_at(&control->scheduler, demand->class_id)->yield.floor, disk->latency, SECOND),
        16 * MIB);
    const uint64_t chunk = max_u64(max_u64(disk->chunk[dir], for_floor) / MIN_PART, 1) * MIN_PART;

    return (struct stride){(uint32_t)chunk, (uint32_t)max_u64(disk->window[dir], 2 * chunk)};
}

uint64_t control_part_size(struct control *control, const struct demand *demand, uint64_t now)
{
    const enum direction dir = demand_direction(demand);
    const struct device *const device = device_at(&control->scheduler, demand->device);
    uint64_t size = gate_part_size(device, dir, now);

    /* A sender that waits for each part leaves the disk idle in between, if it is the only one. */
    if (demand->yielding == YIELD_REQUEST && device->config.max_request != NO_SPLIT) {
        const struct stride stride = control_stride(control, demand);
        const uint64_t senders =
            max_u64(divide_up(control_of_disk(control, demand->device)->senders, 16), 1);

        size = least_given(device->config.max_request,
                           max_u64(stride.chunk, stride.window / senders / MIN_PART * MIN_PART));
    }
    return max_u64(min_u64(class_at(&control->scheduler, demand->class_id)->part_size[dir], size),
                   MIN_PART);
}
