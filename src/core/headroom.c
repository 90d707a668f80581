#include "core/headroom.h"

#include "core/cost.h"

#define LEAST_GOAL MILLISECOND
/* Larger pieces cost less of the processor. */
#define LEAST_GOAL_ALONE (3 * MILLISECOND)
#define LEAST_GOAL_THROTTLED (5 * MILLISECOND)
#define THROTTLING_DISTANCE (1300 * MICROSECOND)
#define LONGEST_ROUND_TRIP (50 * MILLISECOND)

/* The kernel sums latency in milliseconds, so a measurement needs several of them. */
#define SHORTEST_PERIOD (16 * MILLISECOND)
#define ENOUGH_LATENCY (10 * MILLISECOND)

/* Where others never leave the disk idle, their latency stands in for the round trip, up to this.
 * Beyond it they are more likely to be flooding the disk than far from it. */
#define LONGEST_BORROWED_TRIP (2 * MILLISECOND)

#define SHORTEST_LOOK (50 * MICROSECOND)
#define LONGEST_LOOK (5 * MILLISECOND)
#define LARGEST_SIZE (64 * MIB)

enum {
    LEAST_DEPTH = 2,
    MAX_DEPTH = 1024,
    /* Pieces in a window that a target asks for. */
    FEWEST_PER_WINDOW = 3,
    MOST_PER_WINDOW = 32,
    ENOUGH_REQUESTS = 16,
    LEAST_REQUEST_RATE = 2000,
    TRIPS_PER_PERIOD = 4,
    PERIODS_PER_PROBE = 64,
    /* The first may meet a stall, and should not be believed for long. */
    EARLY_PROBES = 2,
    /* A period that ran this much too long holds idle time. */
    STALE_PERIODS = 4,
    /* A sender with one request at a time idles the disk between them, for this part of the time.
     */
    SERIAL_IDLE_PART = 20,
};

static uint64_t round_trip(const struct headroom *headroom)
{
    return min_u64(headroom->round_trip, LONGEST_ROUND_TRIP);
}

/* The part of a round trip that is not spent on the bytes. */
static uint64_t distance(const struct headroom *headroom)
{
    return subtract_or_zero(round_trip(headroom),
                            scale(headroom->probed_bytes, SECOND, headroom->byte_rate));
}

static bool is_probing(const struct headroom *headroom)
{
    return headroom->phase != HEADROOM_CRUISING;
}

static bool is_bursting(const struct headroom *headroom)
{
    return headroom->asked.is_burst && !headroom->asked.wants_depth;
}

static bool is_relaxed(const struct headroom *headroom)
{
    return headroom->is_alone && headroom->asked.goal == GOAL_FROM_DISK && !is_probing(headroom);
}

static uint64_t least_goal(const struct headroom *headroom)
{
    if (is_probing(headroom))
        return LEAST_GOAL;
    /* On a disk that is nearer, it is our own queue that has set the throttling off. */
    if (headroom->looked_at < headroom->throttled_until &&
        distance(headroom) >= THROTTLING_DISTANCE)
        return LEAST_GOAL_THROTTLED;
    return headroom->is_alone ? LEAST_GOAL_ALONE : LEAST_GOAL;
}

uint64_t headroom_ample_goal(const struct headroom *headroom)
{
    /* Those who use a disk that is slow to answer will not notice a longer wait. */
    return max_u64(LEAST_GOAL, round_trip(headroom) * 2 / 3);
}

uint64_t headroom_goal(const struct headroom *headroom)
{
    if (headroom->asked.goal != GOAL_FROM_DISK)
        return min_u64(headroom->asked.goal, SECOND);
    return max_u64(least_goal(headroom), headroom_ample_goal(headroom));
}

/* Half of a short goal. A long one is better filled with many pieces than with two. */
static uint64_t piece_time(const struct headroom *headroom)
{
    const uint64_t goal = headroom_goal(headroom);

    return min_u64(goal, max_u64(least_goal(headroom), goal / 3)) / 2;
}

/* The latency of a request with nothing in its way. It may be larger than those of the probe. */
static uint64_t unloaded_latency(const struct headroom *headroom)
{
    const uint64_t extra = subtract_or_zero(headroom->usual_bytes, headroom->probed_bytes);

    return round_trip(headroom) +
           min_u64(scale(extra, SECOND, headroom->byte_rate), headroom_goal(headroom) / 2);
}

static uint64_t target_of(const struct headroom *headroom)
{
    return unloaded_latency(headroom) + headroom_goal(headroom) / 2;
}

static uint64_t period_of(const struct headroom *headroom)
{
    return max_u64(SHORTEST_PERIOD, TRIPS_PER_PERIOD * target_of(headroom));
}

/* To the nearest multiple of the least part. */
static uint32_t bytes_in(const struct headroom *headroom, uint64_t time)
{
    const uint64_t bytes = min_u64(scale(headroom->byte_rate, time, SECOND), LARGEST_SIZE);

    return (uint32_t)(max_u64((bytes + MIN_PART / 2) / MIN_PART, 1) * MIN_PART);
}

static uint64_t window_of(const struct headroom *headroom)
{
    return min_u64(headroom->asked.window, LARGEST_SIZE);
}

static uint32_t piece_of(const struct headroom *headroom)
{
    const uint64_t largest = max_u64(headroom->largest_request, MIN_PART);
    const uint64_t window = window_of(headroom);
    uint64_t piece = bytes_in(headroom, piece_time(headroom));

    if (window != 0)
        piece = max_u64(min_u64(piece, window / FEWEST_PER_WINDOW),
                        headroom->asked.wants_depth ? 0 : window / MOST_PER_WINDOW);
    return (uint32_t)(max_u64(min_u64(piece, largest) / MIN_PART, 1) * MIN_PART);
}

static uint64_t cruising_depth(const struct headroom *headroom)
{
    const uint64_t by_window = window_of(headroom) / piece_of(headroom);

    if (window_of(headroom) == 0)
        return headroom->depth;
    return headroom->asked.wants_depth ? min_u64(by_window, headroom->depth) : by_window;
}

static uint64_t depth_of(const struct headroom *headroom)
{
    return is_probing(headroom) ? 1 : max_u64(cruising_depth(headroom), 1);
}

static void begin_period(struct headroom *headroom, const struct disk_reading *reading,
                         enum headroom_phase phase)
{
    headroom->period_began = *reading;
    headroom->phase = (uint8_t)phase;
    headroom->was_full = false;
}

/* A disk that shows no queue shows only that it is at least that fast. */
static void note_rates(struct headroom *headroom, const struct disk_reading *change, bool has_queue)
{
    const uint64_t requests = scale(change->requests, SECOND, change->at);
    const uint64_t bytes = scale(change->bytes, SECOND, change->at);

    headroom->request_rate =
        has_queue || headroom->was_full ? requests : max_u64(requests, headroom->request_rate);
    headroom->byte_rate = has_queue && bytes < headroom->byte_rate
                              ? bytes + (headroom->byte_rate - bytes) * 3 / 4
                              : max_u64(bytes, headroom->byte_rate);
}

static void set_depth(struct headroom *headroom, uint64_t least)
{
    /* With a goal too tight for the smallest piece, not even one may wait behind another. */
    const bool is_tight = headroom->asked.goal != GOAL_FROM_DISK &&
                          scale(headroom->byte_rate, headroom_goal(headroom), SECOND) < MIN_PART;
    const uint64_t by_little = scale(headroom->request_rate, target_of(headroom), SECOND);

    least = max_u64(least, is_tight ? 1 : LEAST_DEPTH);
    headroom->depth = (uint32_t)min_u64(max_u64(by_little, least), MAX_DEPTH);
}

static void end_cruise(struct headroom *headroom, const struct disk_reading *change)
{
    const uint64_t latency = max_u64(change->latency / max_u64(change->requests, 1), 1);
    const uint64_t old_piece = piece_of(headroom);

    headroom->usual_bytes = change->bytes / max_u64(change->requests, 1);
    note_rates(headroom, change, latency > target_of(headroom));

    /* Pieces that have grown take the room of several old ones. */
    const bool were_pieces = headroom->usual_bytes >= old_piece / 2;
    const uint64_t depth =
        were_pieces ? divide_up(headroom->depth * old_piece, max_u64(piece_of(headroom), old_piece))
                    : headroom->depth;
    const uint64_t in_proportion = min_u64(scale(depth, target_of(headroom), latency), 2 * depth);

    if (change->requests == 0 || headroom->round_trip == 0)
        set_depth(headroom, 0);
    else if (latency > target_of(headroom))
        set_depth(headroom, in_proportion);
    else if (headroom->was_full &&
             latency < unloaded_latency(headroom) + headroom_goal(headroom) / 4)
        set_depth(headroom, max_u64(in_proportion, depth + 1));
    else
        set_depth(headroom, depth);
}

static void end_probe(struct headroom *headroom, const struct disk_reading *change)
{
    const uint64_t latency = max_u64(change->latency / max_u64(change->requests, 1), 1);
    const bool was_alone = change->latency <= change->at * 3 / 2;
    const uint64_t before = round_trip(headroom);

    if (change->requests == 0)
        return;
    if (was_alone) {
        /* Noise only ever adds to a latency, and one stall must not open the gate wide. */
        headroom->round_trip = before == 0        ? latency
                               : latency < before ? (before + 3 * latency) / 4
                                                  : (before + min_u64(latency, 2 * before)) / 2;
        headroom->probed_bytes = change->bytes / change->requests;
    } else if (before == 0 && headroom->early_probes >= EARLY_PROBES) {
        /* The early probes are at no fixed time, so their others may have been jobs like this one.
         */
        headroom->round_trip = min_u64(latency, LONGEST_BORROWED_TRIP);
    }
    headroom->was_full = false;
    note_rates(headroom, change, false);
}

static void leave_probe(struct headroom *headroom, const struct disk_reading *reading)
{
    /* A power of two, so that jobs whose periods differ still meet. */
    const uint64_t interval = UINT64_C(2)
                              << (63 - __builtin_clzll(PERIODS_PER_PROBE * period_of(headroom)));

    if (headroom->early_probes == 0)
        set_depth(headroom, LEAST_DEPTH + 1);
    if (headroom->early_probes < EARLY_PROBES)
        headroom->early_probes++;
    headroom->next_probe_at = headroom->early_probes < EARLY_PROBES
                                  ? reading->at + STALE_PERIODS * period_of(headroom)
                                  : (reading->at / interval + 1) * interval;
    begin_period(headroom, reading, HEADROOM_CRUISING);
}

/* This much shows long before a period is over, and a job that starts should not wait for one. */
static bool is_far_too_shallow(const struct headroom *headroom, const struct disk_reading *change)
{
    return headroom->was_full && change->requests >= ENOUGH_REQUESTS &&
           change->latency + MILLISECOND < change->requests * target_of(headroom) / 2;
}

static void advance(struct headroom *headroom, const struct disk_reading *reading)
{
    const uint64_t period = period_of(headroom);
    struct disk_reading change;

    if (!reading_since(reading, &headroom->period_began, &change) ||
        headroom->phase == HEADROOM_UNSTARTED) {
        begin_period(headroom, reading,
                     is_probing(headroom) ? HEADROOM_DRAINING : HEADROOM_CRUISING);
    } else if (headroom->phase == HEADROOM_DRAINING) {
        if (reading->in_flight <= 1 || change.at >= period)
            begin_period(headroom, reading, HEADROOM_PROBING);
    } else if (headroom->phase == HEADROOM_PROBING) {
        if (change.at < period && (change.latency < ENOUGH_LATENCY || change.requests < 2) &&
            change.requests < ENOUGH_REQUESTS)
            return;
        end_probe(headroom, &change);
        leave_probe(headroom, reading);
    } else if (reading->at >= headroom->next_probe_at && !is_bursting(headroom)) {
        begin_period(headroom, reading, HEADROOM_DRAINING);
    } else if (change.at >= period || is_far_too_shallow(headroom, &change)) {
        if (change.at < STALE_PERIODS * period)
            end_cruise(headroom, &change);
        headroom->asked = headroom->asking;
        headroom->asking = (struct headroom_ask){0};
        begin_period(headroom, reading, HEADROOM_CRUISING);
    }
}

void headroom_observe(struct headroom *headroom, const struct disk_reading *reading)
{
    /* Another member's look began later, and was handed in first. */
    if (reading->at <= headroom->looked_at && headroom->looked_at - reading->at < SECOND)
        return;
    headroom->looked_at = reading->at;
    headroom->in_flight = reading->in_flight;
    headroom->largest_request = reading->largest_request;
    advance(headroom, reading);
}

bool headroom_is_full(const struct headroom *headroom)
{
    return headroom->in_flight >= depth_of(headroom);
}

void headroom_tighten(struct headroom_ask *ask, struct headroom_ask other)
{
    if (other.window != 0)
        ask->is_burst = other.is_burst && (ask->is_burst || ask->window == 0);
    ask->goal = least_given(ask->goal, other.goal);
    ask->window = least_given(ask->window, other.window);
    ask->wants_depth |= other.wants_depth;
}

bool headroom_admits(struct headroom *headroom, struct headroom_ask ask)
{
    headroom_tighten(&headroom->asking, ask);
    headroom_tighten(&headroom->asked, ask);
    /* A depth that a window keeps from being reached must not grow. */
    headroom->was_full |= headroom_is_full(headroom) &&
                          (is_probing(headroom) || cruising_depth(headroom) >= headroom->depth);
    return !headroom_is_full(headroom);
}

void headroom_note_sent(struct headroom *headroom, uint32_t requests)
{
    headroom->in_flight = (uint32_t)min_u64((uint64_t)headroom->in_flight + requests, UINT32_MAX);
}

static uint64_t time_to_complete(const struct headroom *headroom, uint64_t requests)
{
    return scale(requests, SECOND, max_u64(headroom->request_rate, LEAST_REQUEST_RATE));
}

static uint64_t excess(const struct headroom *headroom)
{
    return subtract_or_zero(headroom->in_flight, depth_of(headroom));
}

uint64_t headroom_room_expected_at(const struct headroom *headroom)
{
    return headroom->looked_at + time_to_complete(headroom, excess(headroom) + 1);
}

uint64_t headroom_next_look(const struct headroom *headroom)
{
    /* Once for each piece, since a wake-up costs as much as sending one; and less often the
     * more there is to drain. */
    const uint64_t each =
        window_of(headroom) == 0
            ? piece_time(headroom)
            : min_u64(piece_time(headroom), scale(piece_of(headroom), SECOND, headroom->byte_rate));
    const uint64_t interval =
        max_u64(each * 9 / 10, time_to_complete(headroom, excess(headroom)) / 2);

    return headroom->looked_at +
           min_u64(max_u64(is_probing(headroom) ? interval / 4 : interval, SHORTEST_LOOK),
                   LONGEST_LOOK);
}

/* The disk is idle for its distance after each request. Only large requests make up for that, and
 * others would wait behind them. */
static uint64_t serial_latency(const struct headroom *headroom)
{
    if (!is_relaxed(headroom))
        return target_of(headroom);
    return max_u64(round_trip(headroom) + headroom_goal(headroom),
                   SERIAL_IDLE_PART * distance(headroom));
}

struct stride headroom_stride(const struct headroom *headroom)
{
    const uint32_t piece = piece_of(headroom);
    const uint64_t window = window_of(headroom);
    uint64_t serial = bytes_in(headroom, serial_latency(headroom));

    if (window != 0)
        serial = headroom->asked.wants_depth ? min_u64(serial, window) : window;
    return (struct stride){
        .piece = piece,
        .window =
            (uint32_t)min_u64(max_u64(cruising_depth(headroom), LEAST_DEPTH) * piece, LARGEST_SIZE),
        .serial = is_probing(headroom) && !is_bursting(headroom) ? piece : (uint32_t)serial,
        .is_burst = is_bursting(headroom),
    };
}
