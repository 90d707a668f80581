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
#define FIRST_BURST (4 * MIN_PART)
#define LONGEST_BURST (64 * MILLISECOND)
#define SPELL_OF_BURSTS (10 * SECOND)

enum {
    CALLS_PER_ROUND = 16,
    /* Credit is in calls. This allows misses of 0.8%. */
    MISS = 125,
    /* In hand when the credit is full; or a second's worth, if that is more. */
    FEWEST_MISSES_IN_HAND = 6,
    /* Trying for a target that is out of reach takes this part of the time. */
    RETRY_TIME_PART = 16,
    /* Of the calls in a round, this part may miss or come near without slowing the others. */
    HARMLESS_MISSES_PART = 200,
    HARMLESS_NEAR_PART = 25,
    SLACK_PER_GOAL = 4,
};

static uint64_t slack_of(const struct target *target)
{
    return subtract_or_zero(target->p99, target->usual_latency);
}

static uint64_t bytes_in(uint64_t byte_rate, uint64_t time)
{
    return byte_rate / KIB * min_u64(time, SECOND) / SECOND * KIB;
}

/* Wider would only lengthen the queue, which a call may meet several times, as a commit to a
 * journal does. That is unless the class's own requests crowd the others out, since a small request
 * takes the room of a piece. */
static uint64_t widest_of_use(const struct target *target, struct disk_facts disk, uint64_t elapsed)
{
    const bool are_crowded_out = target->round.bytes < bytes_in(disk.byte_rate, elapsed) * 3 / 4;
    const uint64_t goal = max_u64(
        are_crowded_out ? 2 * target->p99 : slack_of(target) / SLACK_PER_GOAL, disk.ample_goal);

    return max_u64(
        bytes_in(max_u64(disk.byte_rate, disk.request_rate * MIN_PART), disk.round_trip + goal / 2),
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
    target->window = target->rested_for = target->retry_at = target->bursts_until = 0;
    target->was_reported = false;
    begin_round(&target->round, now);
}

static uint64_t calls_in(const struct target_round *round)
{
    uint64_t calls = 0;

    for (size_t i = 0; i < CLOSENESSES; i++)
        calls += round->calls[i];
    return calls;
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
        target->credit -= MISS - 1;
}

bool target_note_call(struct target *target, uint64_t latency, uint64_t now)
{
    struct target_round *const round = &target->round;
    const uint64_t p99 = target->p99;
    const bool was_disturbed = target->disturbed_until + latency > now;
    const enum closeness closeness = latency > p99                 ? CALL_MISSED
                                     : latency > target->near_from ? CALL_NEAR
                                     : latency > p99 / 2           ? CALL_BETWEEN
                                                                   : CALL_FAR;
    const uint64_t elapsed = subtract_or_zero(now, round->began);

    round->calls[closeness]++;
    round->total_latency += latency;
    if (latency < round->quickest)
        round->quickest = latency;
    atomic_store_explicit(&target->called_at, now, memory_order_relaxed);
    settle(target, closeness == CALL_MISSED, was_disturbed);
    return elapsed >= LONGEST_ROUND ||
           (elapsed >= SHORTEST_ROUND &&
            (closeness == CALL_MISSED || calls_in(round) >= CALLS_PER_ROUND));
}

/* A caller that waits for each call misses once for each request that it meets, however long. If
 * it misses even behind one piece, then few large requests give the others more than many small. */
static bool prefers_bursts(const struct target *target, uint64_t elapsed)
{
    const struct target_round *const round = &target->round;

    return round->has_rested && target->window <= MIN_PART && calls_in(round) >= MISS &&
           round->total_latency >= elapsed / 2;
}

/* Callers that do not wait for each other miss more often the longer a burst is, and beyond the
 * most that they can owe, resting would not make up for it. */
static uint64_t next_burst(const struct target *target, struct disk_facts disk)
{
    const uint64_t burst = min_u64(target->window, WIDEST_WINDOW);

    if (target->credit <= -most_owed(target) / 2)
        return target->round.calls[CALL_MISSED] != 0 ? burst / 4 : burst;
    if (!target->round.has_rested)
        return burst - burst / 16;
    return target->round.bytes < burst / 2
               ? burst
               : min_u64(2 * burst, bytes_in(disk.byte_rate, LONGEST_BURST));
}

static uint64_t next_window(const struct target *target, struct disk_facts disk, uint64_t elapsed)
{
    const struct target_round *const round = &target->round;
    const uint64_t window = min_u64(target->window, WIDEST_WINDOW);
    const uint64_t calls = calls_in(round);
    const uint64_t missed = round->calls[CALL_MISSED];
    const uint64_t near = missed + round->calls[CALL_NEAR];
    const int64_t most = most_credit(target);
    /* A stray miss must not leave the disk idle. */
    const uint64_t least = target->credit < most / 2 ? MIN_PART : BUSY_WINDOW;

    if (round->bytes == 0)
        return window;
    if (window == 0)
        return max_u64(bytes_in(disk.byte_rate, disk.round_trip + target->goal / 2), least);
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
    target->rested_for = target->bursts_until = 0;
}

static void steer(struct target *target, struct disk_facts disk, uint64_t elapsed, uint64_t now)
{
    follow_slack(target, disk.ample_goal, disk.byte_rate);
    if (now < target->retry_at) {
        target->window = 0;
        target->goal = min_u64(2 * target->usual_latency + LEAST_GOAL, disk.ample_goal);
        target->credit = most_credit(target) / 2;
    } else if (now < target->bursts_until) {
        target->window = max_u64(next_burst(target, disk), MIN_PART);
    } else if (target->bursts_until != 0) {
        target->bursts_until = 0;
        target->window = MIN_PART;
    } else if (prefers_bursts(target, elapsed)) {
        target->bursts_until = now + SPELL_OF_BURSTS;
        target->window = FIRST_BURST;
    } else {
        target->window = next_window(target, disk, elapsed);
    }
}

/* It shrinks only slowly, and not in debt, or a stall would make that look hopeless. */
static void follow_call_rate(struct target *target, uint64_t elapsed)
{
    const int64_t most = most_credit(target);
    const int64_t wanted =
        (int64_t)max_u64(min_u64(calls_in(&target->round), UINT16_MAX) * SECOND / elapsed,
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
    if (elapsed < SHORTEST_ROUND || calls_in(round) == 0)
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
    steer(target, disk, elapsed, now);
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
    const bool rests = target->credit < 0 && now >= target->retry_at && !is_silent(target, now);

    target->round.has_rested |= rests;
    return rests;
}

struct headroom_ask target_ask(const struct target *target, uint64_t now)
{
    if (target->window == 0)
        return (struct headroom_ask){.goal = target->goal, .wants_depth = true};
    /* The first call after a silence must not meet a burst, and the disk need not idle until then.
     */
    if (is_silent(target, now) && (target->bursts_until != 0 || target->window < BUSY_WINDOW))
        return (struct headroom_ask){.window = BUSY_WINDOW};
    return (struct headroom_ask){.window = target->window, .is_burst = target->bursts_until != 0};
}
