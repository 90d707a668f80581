#include "control/target.h"
#include "core/setup.h"

#define PERIOD (40 * MILLISECOND)
#define MEMORY (2 * SECOND)
#define LEAST_GOAL (50 * MICROSECOND)

enum {
    CALLS_PER_MISS = 125,
    FULL_CREDIT = 4 * CALLS_PER_MISS,
    CALLS_PER_PERIOD = 8,
    MISSES_OUT_OF_REACH = 32,
};

static bool is_current(struct scheduler *scheduler, const struct target *target, uint64_t now)
{
    return target != NULL && target->p99 != NO_TARGET && now < target->called_at + MEMORY &&
           class_at(scheduler, target->class_id)->p99 == target->p99;
}

static struct target *find(struct target *targets, uint16_t owner)
{
    for (size_t i = 0; i < TARGETS_PER_DISK; i++) {
        if (targets[i].class_id == owner)
            return &targets[i];
    }
    return NULL;
}

bool targets_note_call(struct scheduler *scheduler, struct target *targets, uint16_t class_id,
                       struct timed_call call, uint64_t now)
{
    struct target *const target = find(targets, class_at(scheduler, class_id)->target_of);

    if (!is_current(scheduler, target, now))
        return true;

    const uint64_t p99 = target->p99;
    const uint64_t usual = min_u64(target->usual_latency, p99);
    const uint64_t near =
        call.is_flush ? max_u64(p99 * 2 / 5, usual + (p99 - usual) / 4) : p99 - (p99 - usual) / 4;
    const uint64_t theirs = now - call.latency < target->disturbed_until ? target->disturbance : 0;
    const bool is_own_doing = subtract_or_zero(call.latency, 2 * theirs) > p99 || usual >= p99;

    target->called_at = now;
    if (call.latency < target->quickest)
        target->quickest = call.latency;
    if (call.latency > p99 && is_own_doing) {
        target->own_misses++;
    } else {
        target->own_misses = 0;
        if (call.latency > near && theirs != 0)
            target->came_near = true;
        if (call.latency > usual + (near - usual) * 3 / 4)
            target->all_were_far = false;
    }
    if (call.latency > p99 && !is_own_doing && target->credit > -CALLS_PER_MISS)
        target->credit -= CALLS_PER_MISS;
    else if (target->credit < FULL_CREDIT)
        target->credit++;
    return ++target->calls >= CALLS_PER_PERIOD
               ? now >= target->period_began + PERIOD
               : target->came_near && now >= target->period_began + PERIOD / 4;
}

/* With its first call's latency, and field by field, for readers that have no lock. */
static void start(struct target *target, uint16_t class_id, uint64_t p99, uint64_t latency,
                  uint64_t now)
{
    target->was_reported &= target->class_id == class_id && target->p99 == p99;
    target->p99 = p99;
    target->class_id = class_id;
    target->disturbance = target->disturbed_until = 0;
    target->own_misses = 0;
    target->credit = FULL_CREDIT;
    target->called_at = now;
    target->usual_latency = min_u64(latency, p99 / 2);
    target->goal = (p99 - target->usual_latency) / 4;
}

static void steer(struct target *target)
{
    if (target->came_near)
        target->goal -= target->goal / 4;
    else if (target->all_were_far && target->credit > 0)
        target->goal += target->goal / 16 + 1;
    if (target->quickest != NEVER)
        target->usual_latency = (3 * target->usual_latency + target->quickest) / 4;
}

enum target_news targets_review(struct scheduler *scheduler, struct target *targets,
                                uint16_t class_id, uint64_t latency, uint64_t ample_goal,
                                uint64_t now)
{
    const uint16_t owner = checked_class(class_at(scheduler, class_id)->target_of);
    const uint64_t p99 = class_at(scheduler, owner)->p99;
    struct target *target = find(targets, owner);

    if (owner == CLASS_ROOT || p99 == NO_TARGET)
        return TARGET_NO_NEWS;
    for (size_t i = 0; target == NULL && i < TARGETS_PER_DISK; i++)
        target = is_current(scheduler, &targets[i], now) ? NULL : &targets[i];
    if (target == NULL)
        return TARGET_HAS_NO_ROOM;
    if (is_current(scheduler, target, now))
        steer(target);
    else
        start(target, owner, p99, latency, now);
    target->goal = max_u64(min_u64(target->goal, min_u64(ample_goal, p99)), LEAST_GOAL);
    target->came_near = false;
    target->calls = 0;
    target->all_were_far = true;
    target->quickest = NEVER;
    target->period_began = now;
    if (target->own_misses < MISSES_OUT_OF_REACH || target->was_reported)
        return TARGET_NO_NEWS;
    target->was_reported = true;
    return TARGET_OUT_OF_REACH;
}

bool targets_await_caller(const struct target *targets, uint64_t called_at)
{
    for (size_t i = 0; called_at != 0 && i < TARGETS_PER_DISK; i++) {
        if (targets[i].called_at == called_at)
            return true;
    }
    return false;
}

static bool restrains(struct scheduler *scheduler, const struct target *target,
                      const struct demand *demand, uint64_t now)
{
    return class_at(scheduler, demand->class_id)->is_below_target &&
           is_current(scheduler, target, now) &&
           scheduler_outranks(scheduler, target->class_id, demand->class_id);
}

struct restraint targets_restraint(struct scheduler *scheduler, struct target *targets,
                                   const struct demand *demand, uint64_t now)
{
    struct restraint restraint = {0};

    for (const struct target *target = targets; target < targets + TARGETS_PER_DISK; target++) {
        if (restrains(scheduler, target, demand, now)) {
            restraint.goal = least_given(restraint.goal, target->goal);
            /* A class that has fallen silent earns no credit. */
            restraint.pauses |=
                !demand->never_pauses && target->credit < 0 && now < target->called_at + MEMORY / 8;
        }
    }
    return restraint;
}

void targets_note_disturbance(struct scheduler *scheduler, struct target *targets,
                              const struct demand *demand, uint64_t delay, uint64_t now)
{
    for (struct target *target = targets; target < targets + TARGETS_PER_DISK; target++) {
        const uint64_t last = now < target->disturbed_until ? target->disturbance : 0;

        if (!restrains(scheduler, target, demand, now))
            continue;
        target->disturbance = max_u64(last - last / 8, delay);
        target->disturbed_until = max_u64(target->disturbed_until, now + delay);
    }
}
