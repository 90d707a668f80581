#include "core/target.h"

#include "core/cost.h"

#define SHORTEST_ROUND (40 * MILLISECOND)
#define LONGEST_ROUND SECOND
#define LIFETIME (30 * SECOND)
#define LEAST_GOAL (10 * MICROSECOND)
#define LONGEST_FIRST_GOAL MILLISECOND

/* With less, the disk idles between one piece and the next. */
#define BUSY_WINDOW (2 * MIN_PART)
#define WIDEST_WINDOW (64 * MIB)

/* A class that has fallen silent earns nothing, and needs nothing. */
#define LONGEST_SILENCE (500 * MILLISECOND)

/* What the others sent before they began to rest may be in the way for this long. */
#define SHORTEST_TRY (250 * MILLISECOND)
#define SOONEST_RETRY (2 * SECOND)

/* Time for a thread that waited for a flush to begin its own. */
#define FLUSH_HANDOVER (200 * MICROSECOND)

/* Between the clocks of two threads. */
#define OVERLAP_ERROR (2 * MICROSECOND)

enum {
    CALLS_PER_ROUND = 16,
    /* Credit is in calls. This allows misses of 0.8%. */
    MISS = 125,
    /* One caller's misses behind bursts are so regular that 0.9% is safe. */
    MISS_IN_LONE_BURSTS = 111,
    /* In hand when the credit is full; or a second's worth, if that is more. */
    FEWEST_MISSES_IN_HAND = 6,
    /* Trying for a target that is out of reach takes this part of the time. */
    RETRY_TIME_PART = 16,
    /* Of the calls in a round, this part may miss or come near without slowing the others. */
    HARMLESS_MISSES_PART = 200,
    HARMLESS_NEAR_PART = 25,
    SLACK_PER_GOAL = 4,
    /* Another's, its own, and as long again for what we do not time. */
    FLUSHES_PER_COMMIT = 3,
    /* A disk that is late to report, or a sender that is late to wake, needs this many. */
    AMPLE_GOALS_FOR_JITTER = 4,
    USUAL_CALLS_IN_A_TIGHT_TARGET = 8,
    /* Standing aside may take this part of the time. */
    ASIDE_TIME_PART = 4,
};

static uint64_t slack_of(const struct target *target)
{
    return subtract_or_zero(target->p99, target->usual_latency);
}

/* A commit to a journal meets the queue several times. Other calls meet it once, and so can spend
 * their slack on a queue that outlasts jitter. */
static uint64_t affordable_goal(const struct target *target, uint64_t ample_goal)
{
    const uint64_t slack = slack_of(target);

    return max_u64(slack / SLACK_PER_GOAL,
                   target->has_flushed ? 0 : min_u64(slack, AMPLE_GOALS_FOR_JITTER * ample_goal));
}

/* Wider would only lengthen the queue. That is unless the class's own requests crowd the others
 * out, since a small request takes the room of a piece. */
static uint64_t widest_of_use(const struct target *target, struct disk_facts disk, uint64_t elapsed)
{
    const bool are_crowded_out =
        target->round.bytes < bytes_at_rate(disk.byte_rate, elapsed) * 3 / 4;
    const uint64_t goal =
        max_u64(are_crowded_out ? 2 * target->p99 : affordable_goal(target, disk.ample_goal),
                disk.ample_goal);

    return max_u64(bytes_at_rate(max_u64(disk.byte_rate, disk.request_rate * MIN_PART),
                                 disk.round_trip + goal / 2),
                   BUSY_WINDOW + MIN_PART);
}

static void follow_slack(struct target *target, uint64_t longest_goal, uint64_t byte_rate)
{
    const uint64_t p99 = target->p99;
    const uint64_t piece_time = byte_rate != 0 ? MIN_PART * SECOND / byte_rate : 0;

    target->goal = max_u64(min_u64(slack_of(target) / 2, longest_goal), LEAST_GOAL);
    target->near_from = p99 - min_u64(max_u64(p99 / 5, piece_time), p99 / 2);
}

static void begin_round(struct target_round *round, uint64_t now)
{
    for (size_t i = 0; i < CLOSENESSES; i++)
        round->calls[i] = 0;
    round->total_latency = round->bytes = 0;
    round->overlaps = 0;
    round->has_rested = false;
    round->quickest = NEVER;
    round->began = now;
}

void target_start(struct target *target, uint16_t class_id, uint64_t p99, uint64_t latency,
                  uint64_t now)
{
    target->class_id = class_id;
    target->p99 = p99;
    target->credit = target->most_credit = (int64_t)FEWEST_MISSES_IN_HAND * MISS;
    target->called_at = now;
    /* That call may have met a flood. */
    target->usual_latency = min_u64(latency, p99 / 2);
    follow_slack(target, LONGEST_FIRST_GOAL, 0);
    target->window = target->rested_for = target->retry_at = 0;
    bursts_end(&target->bursts);
    target->was_reported = false;
    target->has_flushed = false;
    target->longest_aside = target->aside_until = 0;
    begin_round(&target->round, now);
}

static int64_t most_credit(const struct target *target)
{
    return (int64_t)((uint64_t)target->most_credit % UINT32_MAX);
}

/* For misses that the others caused. It bounds a rest. */
static int64_t most_owed(const struct target *target)
{
    return most_credit(target) / 4;
}

/* Only misses that the others had no part in can take the credit this low. */
static bool is_hopeless(const struct target *target)
{
    return target->credit <= -2 * most_credit(target);
}

/* Threads that race here lose a call's worth, which is harmless. */
static void settle(struct target *target, bool has_missed, bool was_disturbed)
{
    const int64_t credit = atomic_load_explicit(&target->credit, memory_order_relaxed);

    if (!has_missed && credit < most_credit(target))
        target->credit++;
    else if (has_missed && !is_hopeless(target) && (!was_disturbed || credit > -most_owed(target)))
        target->credit -= (target->bursts.are_lone ? MISS_IN_LONE_BURSTS : MISS) - 1;
}

static enum closeness closeness_of(const struct target *target, struct timed_call call)
{
    const uint64_t p99 = target->p99;

    if (call.latency > p99)
        return CALL_MISSED;
    if (call.is_flush && call.latency > p99 / FLUSHES_PER_COMMIT)
        return CALL_SLOW_FLUSH;
    if (call.latency <= p99 / 2)
        return CALL_FAR;
    return call.latency > target->near_from ? CALL_NEAR : CALL_BETWEEN;
}

bool target_note_call(struct target *target, struct timed_call call, uint64_t now)
{
    struct target_round *const round = &target->round;
    const uint64_t latency = call.latency;
    const bool was_disturbed = target->disturbed_until + latency > now;
    const enum closeness closeness = closeness_of(target, call);
    const uint64_t elapsed = subtract_or_zero(now, round->began);

    round->calls[closeness]++;
    round->total_latency += latency;
    if (call.is_flush)
        atomic_store_explicit(&target->has_flushed, true, memory_order_relaxed);
    if (call.is_flush && target->longest_aside != 0)
        target->aside_until = now + FLUSH_HANDOVER;
    if (target->called_at + latency > now + OVERLAP_ERROR)
        round->overlaps++;
    if (latency < round->quickest)
        round->quickest = latency;
    atomic_store_explicit(&target->called_at, now, memory_order_relaxed);
    settle(target, closeness == CALL_MISSED, was_disturbed);
    return elapsed >= LONGEST_ROUND ||
           (elapsed >= SHORTEST_ROUND &&
            (closeness == CALL_MISSED || round_calls(round) >= CALLS_PER_ROUND));
}

void target_expect_flush(struct target *target, uint64_t now)
{
    target->aside_until = now + target->longest_aside;
}

static uint64_t longest_aside(const struct target *target, uint64_t elapsed)
{
    const bool is_tight = target->p99 < USUAL_CALLS_IN_A_TIGHT_TARGET * target->usual_latency;

    return is_tight && target->window != 0 &&
                   target->round.total_latency <= elapsed / ASIDE_TIME_PART
               ? target->p99
               : 0;
}

static uint64_t next_window(const struct target *target, struct disk_facts disk, uint64_t elapsed)
{
    const struct target_round *const round = &target->round;
    const uint64_t window = min_u64(target->window, WIDEST_WINDOW);
    const uint64_t calls = round_calls(round);
    const uint64_t missed = (uint64_t)round->calls[CALL_MISSED] + round->calls[CALL_SLOW_FLUSH];
    const uint64_t near = missed + round->calls[CALL_NEAR];
    const int64_t most = most_credit(target);
    /* A stray miss must not leave the disk idle. */
    const uint64_t least = target->credit < most / 2 ? MIN_PART : BUSY_WINDOW;

    if (round->bytes == 0)
        return window;
    if (window == 0)
        return max_u64(bytes_at_rate(disk.byte_rate, disk.round_trip + target->goal / 2), least);
    if (missed > calls / HARMLESS_MISSES_PART)
        return max_u64(window * 3 / 4, min_u64(least, window));
    if (window < least || near > calls / HARMLESS_NEAR_PART || target->credit < most - most / 8)
        return max_u64(window, least);

    const bool is_far = near + round->calls[CALL_BETWEEN] <= calls / HARMLESS_NEAR_PART;

    return min_u64(window + window / (is_far ? 3 : 10),
                   max_u64(widest_of_use(target, disk, elapsed), window - window / 16));
}

static void give_up(struct target *target, uint64_t now)
{
    target->retry_at =
        now + max_u64(SOONEST_RETRY, min_u64(target->rested_for, LIFETIME) * RETRY_TIME_PART);
    target->rested_for = 0;
    bursts_end(&target->bursts);
}

static void steer(struct target *target, struct disk_facts disk, uint64_t elapsed, uint64_t now)
{
    follow_slack(target, disk.ample_goal, disk.byte_rate);
    if (now < target->retry_at) {
        target->window = 0;
        target->goal = min_u64(2 * target->usual_latency + LEAST_GOAL, disk.ample_goal);
        target->credit = most_credit(target) / 2;
    } else if (target->window == 0) {
        /* Misses from before the others came are not theirs to make up for. */
        if (target->credit < 0)
            target->credit = 0;
        bursts_end(&target->bursts);
        target->window = next_window(target, disk, elapsed);
    } else if (now < target->bursts.until) {
        target->window =
            max_u64(bursts_next(min_u64(target->window, WIDEST_WINDOW), &target->round,
                                disk.byte_rate, target->credit <= -most_owed(target) / 2),
                    MIN_PART);
    } else if (target->bursts.until != 0) {
        bursts_end(&target->bursts);
        target->window = MIN_PART;
    } else if (target->credit < most_credit(target) / 2 &&
               bursts_would_pay(&target->bursts, &target->round, elapsed, disk.byte_rate)) {
        target->window = bursts_begin(&target->bursts, &target->round, disk.byte_rate, now);
        /* Misses in hand would come on top of the 0.9%. */
        if (target->credit > 0)
            target->credit = 0;
    } else {
        target->window = next_window(target, disk, elapsed);
    }
}

/* It shrinks only slowly, and not in debt, or a stall would make that look hopeless. */
static void follow_call_rate(struct target *target, uint64_t elapsed)
{
    const int64_t most = most_credit(target);
    const int64_t wanted =
        (int64_t)max_u64(min_u64(round_calls(&target->round), UINT16_MAX) * SECOND / elapsed,
                         (uint64_t)FEWEST_MISSES_IN_HAND * MISS);
    const int64_t credit = target->credit;
    const int64_t next = wanted > most ? wanted : most - (most - wanted) / 8;

    if (credit > 0 || next > most)
        target->most_credit = next;
    if (credit > 0)
        target->credit = credit >= most ? next : credit * next / most;
}

bool target_review(struct target *target, struct disk_facts disk, uint64_t now)
{
    struct target_round *const round = &target->round;
    const uint64_t elapsed = min_u64(subtract_or_zero(now, round->began), LONGEST_ROUND);
    const bool is_out_of_reach =
        is_hopeless(target) && now >= target->retry_at && target->rested_for >= SHORTEST_TRY;
    const bool is_news = is_out_of_reach && !target->was_reported;

    /* Another thread has just done it. */
    if (elapsed < SHORTEST_ROUND || round_calls(round) == 0)
        return false;
    target->usual_latency =
        (3 * min_u64(target->usual_latency, SECOND) + min_u64(round->quickest, SECOND)) / 4;
    if (target->credit >= most_credit(target))
        target->rested_for = 0;
    else if (round->has_rested)
        target->rested_for += elapsed;
    if (is_out_of_reach)
        give_up(target, now);
    target->was_reported |= is_out_of_reach;
    bursts_note_round(&target->bursts, round);
    steer(target, disk, elapsed, now);
    target->longest_aside = longest_aside(target, elapsed);
    follow_call_rate(target, elapsed);
    begin_round(round, now);
    return is_news;
}

bool target_is_live(const struct target *target, uint64_t now)
{
    return target->p99 != NO_TARGET && now < target->called_at + LIFETIME;
}

static bool is_silent(const struct target *target, uint64_t now)
{
    return now >= target->called_at + LONGEST_SILENCE;
}

bool target_wants_rest(struct target *target, uint64_t now)
{
    const bool rests = target->credit < 0 && target->window != 0 && now >= target->retry_at &&
                       !is_silent(target, now);

    target->round.has_rested |= rests;
    return rests;
}

struct headroom_ask target_ask(const struct target *target, uint64_t now)
{
    if (target->window == 0)
        return (struct headroom_ask){.goal = target->goal, .wants_depth = true};
    /* The first call after a silence must not meet a burst, and the disk need not idle until then.
     */
    if (is_silent(target, now) && (target->bursts.until != 0 || target->window < BUSY_WINDOW))
        return (struct headroom_ask){.window = BUSY_WINDOW};
    return (struct headroom_ask){.window = target->window, .is_burst = target->bursts.until != 0};
}
