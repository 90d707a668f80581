#include "core/targets.h"

/* Whether, where their branches part, the first has more shares. */
static bool class_outranks(const struct scheduler *scheduler, uint16_t class_id, uint16_t other)
{
    uint16_t own = checked_class(class_id);

    /* A parent comes before its children, so the later of the two cannot be the other's ancestor.
     */
    for (other = class_of_node(scheduler, other); own != other;) {
        if (class_parent(scheduler, own) == class_parent(scheduler, other))
            return other != CLASS_ROOT && own != CLASS_ROOT &&
                   scheduler->classes[own].shares > scheduler->classes[other].shares;
        if (own > other)
            own = class_parent(scheduler, own);
        else
            other = class_parent(scheduler, other);
    }
    return false;
}

void targets_derive(struct scheduler *scheduler)
{
    for (uint16_t id = CLASS_FOREGROUND; id != TREE_SLOTS; id = next_node(scheduler, id)) {
        struct io_class *const io_class = class_at(scheduler, id);

        io_class->is_below_target = false;
        io_class->target_of = id < CLASS_SLOTS && io_class->p99 != NO_TARGET
                                  ? id
                                  : class_at(scheduler, class_parent(scheduler, id))->target_of;
    }
    for (uint16_t owner = CLASS_FOREGROUND; owner < (uint16_t)CLASS_SLOTS;
         owner = next_node(scheduler, owner)) {
        for (uint16_t id = CLASS_FOREGROUND;
             class_at(scheduler, owner)->p99 != NO_TARGET && id != TREE_SLOTS;
             id = next_node(scheduler, id))
            class_at(scheduler, id)->is_below_target |= class_outranks(scheduler, owner, id);
    }
}

/* The lanes of a disk share them. */
static struct target *targets_on(struct scheduler *scheduler, uint8_t device)
{
    return device_at(scheduler, device_at(scheduler, device)->home)->targets;
}

static bool is_current(struct scheduler *scheduler, const struct target *target, uint64_t now)
{
    return target_is_live(target, now) && class_at(scheduler, target->class_id)->p99 == target->p99;
}

static struct target *find(struct scheduler *scheduler, uint8_t device, uint16_t owner)
{
    struct target *const targets = targets_on(scheduler, device);

    for (size_t i = 0; i < TARGETS_PER_DISK; i++) {
        if (targets[i].class_id == owner)
            return &targets[i];
    }
    return NULL;
}

bool targets_note_call(struct scheduler *scheduler, uint8_t device, uint16_t class_id,
                       struct timed_call call, uint64_t now)
{
    struct target *const target = find(scheduler, device, class_at(scheduler, class_id)->target_of);

    return target == NULL || !is_current(scheduler, target, now) ||
           target_note_call(target, call, now);
}

void targets_expect_flush(struct scheduler *scheduler, uint8_t device, uint16_t class_id,
                          uint64_t now)
{
    struct target *const target = find(scheduler, device, class_at(scheduler, class_id)->target_of);

    if (target != NULL)
        target_expect_flush(target, now);
}

bool targets_await_caller(struct scheduler *scheduler, uint8_t device, uint64_t called_at)
{
    const struct target *const targets = targets_on(scheduler, device);

    for (size_t i = 0; called_at != 0 && i < TARGETS_PER_DISK; i++) {
        if (targets[i].called_at == called_at)
            return true;
    }
    return false;
}

static struct disk_facts facts_of(struct scheduler *scheduler, uint8_t device)
{
    const uint8_t home = device_at(scheduler, device)->home;
    const struct lanes *const lanes = &device_at(scheduler, home)->lanes;
    struct disk_facts disk = {0};

    for (size_t lane = 0; lane < lane_count(lanes); lane++) {
        const struct headroom *const headroom =
            &device_at(scheduler, lane == 0 ? home : lanes->devices[lane])->yielder.headroom;

        disk.byte_rate = max_u64(disk.byte_rate, min_u64(headroom->byte_rate, 16 * GIB));
        disk.request_rate =
            max_u64(disk.request_rate, min_u64(headroom->request_rate, 16 * GIB / MIN_PART));
        disk.round_trip = max_u64(disk.round_trip, min_u64(headroom->round_trip, SECOND));
        disk.ample_goal = max_u64(disk.ample_goal, headroom_ample_goal(headroom));
    }
    return disk;
}

enum target_news targets_review(struct scheduler *scheduler, uint8_t device, uint16_t class_id,
                                uint64_t latency, uint64_t now)
{
    const uint16_t owner = checked_class(class_at(scheduler, class_id)->target_of);
    const uint64_t p99 = class_at(scheduler, owner)->p99;
    struct target *const targets = targets_on(scheduler, device);
    struct target *target = find(scheduler, device, owner);

    if (owner == CLASS_ROOT || p99 == NO_TARGET)
        return TARGET_NO_NEWS;

    if (target != NULL && is_current(scheduler, target, now))
        return target_review(target, facts_of(scheduler, device), now) ? TARGET_OUT_OF_REACH
                                                                       : TARGET_NO_NEWS;
    for (size_t i = 0; target == NULL && i < TARGETS_PER_DISK; i++)
        target = is_current(scheduler, &targets[i], now) ? NULL : &targets[i];
    if (target == NULL)
        return TARGET_HAS_NO_ROOM;
    target_start(target, owner, p99, latency, now);
    return TARGET_NO_NEWS;
}

/* The next target after `target`, or the first if that is NULL, that restrains the demand. */
static struct target *next_over(struct scheduler *scheduler, const struct demand *demand,
                                struct target *target, uint64_t now)
{
    struct target *const targets = targets_on(scheduler, demand->device);

    if (!class_at(scheduler, demand->class_id)->is_below_target)
        return NULL;
    for (target = target != NULL ? target + 1 : targets; target < targets + TARGETS_PER_DISK;
         target++) {
        if (is_current(scheduler, target, now) &&
            class_outranks(scheduler, target->class_id, demand->class_id))
            return target;
    }
    return NULL;
}

struct restraint targets_restraint(struct scheduler *scheduler, const struct demand *demand,
                                   uint64_t now)
{
    const struct yield_config *const own = &class_at(scheduler, demand->class_id)->yield;
    struct restraint restraint = {.ask.goal = own->goal};

    for (struct target *it = NULL; (it = next_over(scheduler, demand, it, now)) != NULL;) {
        headroom_tighten(&restraint.ask, target_ask(it, now));
        if (demand->never_rests)
            continue;
        restraint.aside_until = max_u64(restraint.aside_until, it->aside_until);
        restraint.rests |= target_wants_rest(it, now);
    }
    restraint.ask.wants_depth |= own->is_own || own->is_asked_for || own->goal != GOAL_FROM_DISK ||
                                 restraint.ask.window == 0;
    return restraint;
}

void targets_note_disturbance(struct scheduler *scheduler, const struct demand *demand,
                              uint64_t bytes, uint64_t until, uint64_t now)
{
    for (struct target *it = NULL; (it = next_over(scheduler, demand, it, now)) != NULL;) {
        it->round.bytes += bytes;
        it->disturbed_until = bytes != 0 ? max_u64(it->disturbed_until, until) : until;
    }
}
