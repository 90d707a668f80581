#include "core/learner.h"

#define FIRST_KNEE (400 * MICROSECOND * TOKENS_PER_NS)
#define WIDEST_KNEE (SECOND * TOKENS_PER_NS)
#define SHORTEST_TRIAL (3 * MILLISECOND)
#define FIRST_QUICK_LATENCY (75 * MICROSECOND)
#define HARMLESS_IN_FLIGHT (250 * MICROSECOND * TOKENS_PER_NS)

/* The two windows of a trial lie this far either side of the knee. */
#define SPREAD 1.1

/* Growth is throughput's rise over the window's, in proportion: 1 below the knee and 0 above it.
 * Where the knee is soft, this level keeps most of what the disk can do. */
#define GROWTH_AT_KNEE 0.3

/* One request the size of a part is already most of a small read's wait. A second doubles that, so
 * it must buy more. */
#define GROWTH_FOR_A_SECOND 0.55

/* Where trials are noisy, so are reads, and a shorter queue than this costs bandwidth without
 * lowering their tail. Two parts fill it, so that the disk works while one is handed over. */
#define SHORT_WINDOW (600 * MICROSECOND * TOKENS_PER_NS)
#define SHORTEST_PART (300 * MICROSECOND)

/* A knee within these multiples of that has only wandered from it. */
#define LEAST_SHORTNESS 0.8
#define MOST_SHORTNESS 1.5

/* The disks of core/virtqueue.h report two parts together, and then idle. A thread that has a long
 * turn restarts one soonest by itself, so there a single part fills the window. A call is cut into
 * equal parts, which are about four fifths of the largest allowed. */
#define WHOLE_PART (SHORT_WINDOW * 5 / 4)

/* The same either way, so that stalls do not push the window in one direction. */
#define BELIEVABLE_EXCESS 1.1

/* One trial on a real disk is mostly noise, so it counts for little unless it is among the
 * first, or others agree with it. */
#define CAUTIOUS_STEP 0.06
#define FIRST_STEP 0.15
#define BOLDEST_STEP 0.3
#define AGREEMENT 0.08

/* While a trial moves the price by more than these factors, the short window is far from what it
 * should be, and rests stay brief. Noise raises a price more than it lowers one. */
#define SETTLED_FALL 0.95
#define SETTLED_RISE 1.1

enum {
    /* Whole windows, since requests can leave in bursts of one window. */
    WARM_UP_WINDOWS = 2,
    WINDOWS_PER_TRIAL = 6,
    /* The wide window is felt in the tail, so rests between trials lengthen up to this. */
    MOST_TRIALS_PER_REST = 24,
    FIRST_TRIALS = 12,
    CONVINCING_AGREEMENTS = 2,
    /* From one request to two it doubles the wait, so rests double this often while that fails. */
    MOST_REFUSALS = 5,
    TRIALS_PER_FIRST_REST = 4,
    /* A trial below a load that needs all its depth loses about three windows of work. */
    WINDOWS_AFTER_A_FAILED_TRIAL = 200,
    /* Near the knee of most disks, for requests smaller than a part. */
    FIRST_DEPTH = 5,
    HARMLESS_REQUESTS = 2,
    MAX_DEPTH = 4096,
    /* A part takes this many times a small request's quick latency: long enough to waste little of
     * the disk, and short enough that a read behind it is not much later than on an idle one. */
    LATENCIES_PER_PART = 4,
    /* Steps down this much larger than steps up converge on about the 5th percentile. */
    LATENCY_STEP_DOWN = 8,
    LATENCY_STEP_UP = 160,
};

void learner_start(struct learner *learner, uint64_t least_window)
{
    *learner = (struct learner){
        .knee = FIRST_KNEE,
        .least_window = least_window,
        .window = least_window != 0 ? least_window : FIRST_KNEE,
        .quick_latency = FIRST_QUICK_LATENCY,
    };
}

static uint64_t usual_cost(const struct learner *learner)
{
    return min_u64(max_u64(learner->usual_cost, 1), COST_MAX);
}

uint64_t learner_depth(const struct learner *learner)
{
    /* Growth ends only when the narrow window has nearly reached the knee, so the trials converge a
     * little above it. */
    const double overshoot = 1.05;

    return (uint64_t)clamp((double)learner->knee / (double)usual_cost(learner) / overshoot + 0.5, 1,
                           MAX_DEPTH);
}

static uint64_t depth_of_virtqueue(const struct learner *learner)
{
    return min_u64(virtqueue_depth(learner->virtqueue, learner->usual_bytes),
                   2 * (uint64_t)MAX_DEPTH);
}

/* A request goes while any room is left, so half a request short holds exactly `depth`. */
static uint64_t window_for(const struct learner *learner, uint64_t depth)
{
    return min_u64(depth * usual_cost(learner) - usual_cost(learner) / 2, WIDEST_KNEE);
}

uint64_t learner_virtqueue_window(const struct learner *learner)
{
    return window_for(learner, depth_of_virtqueue(learner));
}

static uint64_t short_knee(const struct learner *learner)
{
    const uint64_t depth = max_u64(depth_of_virtqueue(learner), learner->has_whole_parts ? 1 : 2);

    return min_u64(SHORT_WINDOW, depth * usual_cost(learner));
}

static double shortness(const struct learner *learner)
{
    return (double)learner->knee / (double)short_knee(learner);
}

static bool is_part_sized(const struct learner *learner)
{
    return learner->has_whole_parts || 3 * learner->usual_cost >= 2 * learner_part_cost(learner);
}

/* Many small requests are left alone, unless they are not the reads that we protect. Neither their
 * latency nor their price is a guide: one includes the very queue in question, and the other has
 * not been learnt yet. */
bool learner_suspects_crowding(struct ticket request, struct in_flight in_flight,
                               bool is_mostly_outranked)
{
    if (request.bytes <= SMALL_REQUEST)
        return is_mostly_outranked && in_flight.requests > HARMLESS_REQUESTS;
    return in_flight.requests > 1 &&
           (in_flight.tokens > HARMLESS_IN_FLIGHT ||
            (is_mostly_outranked && in_flight.requests > HARMLESS_REQUESTS));
}

static void begin_stage(struct learner *learner, enum trial_stage stage)
{
    const uint64_t usual = usual_cost(learner);
    const double knee = clamp((double)learner->knee / (double)usual, 1, MAX_DEPTH);
    const uint64_t narrow = (uint64_t)clamp(knee / SPREAD + 0.25, 1, (double)(uint64_t)knee);
    uint64_t depth = learner_depth(learner);
    const uint64_t offered = min_u64(learner->offered_depth, MAX_DEPTH);

    if (stage != STAGE_REST && offered > 1)
        depth = stage == STAGE_NARROW ? 2 * offered / 3 : offered;
    else if (stage != STAGE_REST)
        depth =
            stage == STAGE_NARROW ? narrow : max_u64((uint64_t)(knee * SPREAD + 0.5), narrow + 1);
    learner->knee = (uint64_t)clamp(knee * (double)usual, 1, WIDEST_KNEE);
    learner->stage = stage;
    learner->is_warm = false;
    learner->trial = (struct trial){.depth = depth};
    learner->window = max_u64(window_for(learner, depth), learner->least_window);
}

/* Returns the factor by which the price has changed. */
static double learn_price(struct learner *learner, struct price *price, const struct trial *trial,
                          bool is_in_doubt)
{
    const double change = trial_correct_price(trial, price, !is_in_doubt);

    /* The same requests are to stay in flight at the new price. */
    learner->knee = scaled(learner->knee, change, WIDEST_KNEE);
    learner->usual_cost = scaled(learner->usual_cost, change, COST_MAX);
    return change;
}

static void note_refusal(struct learner *learner, bool is_refused, double price_change)
{
    learner->refusals = is_refused && price_change > SETTLED_FALL && price_change < SETTLED_RISE
                            ? (uint32_t)min_u64(learner->refusals + 1U, MOST_REFUSALS)
                            : learner->refusals / 2;
}

/* Returns the step that a trial with this result is worth. */
static double weigh_trial(struct learner *learner, double growth)
{
    const double surprise = growth - learner->last_growth / 1000.0;
    const bool agrees = surprise > -AGREEMENT && surprise < AGREEMENT;

    learner->agreements = agrees ? (uint32_t)min_u64(learner->agreements + 1U, 8) : 0;
    learner->last_growth = (int32_t)(growth * 1000);

    const double step = learner->trials < FIRST_TRIALS && !agrees
                            ? FIRST_STEP
                            : clamp(CAUTIOUS_STEP * (1U << learner->agreements), 0, BOLDEST_STEP);

    learner->trials += learner->trials < FIRST_TRIALS + MOST_TRIALS_PER_REST;
    return step;
}

static void conclude(struct learner *learner, struct price *price, bool is_batched)
{
    const struct trial *const narrow = &learner->narrow;
    const struct trial *const wide = &learner->trial;
    const double less = trial_throughput(narrow, price);
    const double more = trial_throughput(wide, price);

    const double growth = (more - less) / (more + less) * (double)(wide->depth + narrow->depth) /
                          ((double)wide->depth - (double)narrow->depth);
    const uint32_t offered = learner->offered_depth;

    learner->offered_depth = 0;
    /* Either the programs set the pace, or the disk stalled during one of the two. */
    if (!trial_was_paced_by_window(narrow) || !(growth < GROWTH_AT_KNEE + BELIEVABLE_EXCESS &&
                                                growth > GROWTH_AT_KNEE - BELIEVABLE_EXCESS))
        return;

    const double step = weigh_trial(learner, growth);
    const bool is_one_part = narrow->depth == 1 && is_part_sized(learner);
    const double excess = growth - (is_one_part ? GROWTH_FOR_A_SECOND : GROWTH_AT_KNEE);

    /* The disk had room to spare, so this shows neither its knee nor its price. */
    if (offered != 0 && excess > 0) {
        learner->offered_depth = offered;
        return;
    }

    const bool is_in_doubt = learner->agreements < CONVINCING_AGREEMENTS;
    const bool may_stay_short = (offered == 0 && is_in_doubt) || is_batched;
    const bool was_short = shortness(learner) >= LEAST_SHORTNESS;
    /* Feeding hides what a narrower window costs, until it is too narrow to be fed. */
    const uint64_t least_knee = is_batched ? learner->knee : 0;
    const uint64_t knee = offered != 0 ? min_u64(learner->knee, narrow->depth * learner->usual_cost)
                                       : scaled(learner->knee, 1 + step * excess, WIDEST_KNEE);

    learner->knee = knee;

    /* Otherwise the load may have fallen away during the narrow half, and left the disk idle. */
    const double change = wide->held != 0 || offered != 0
                              ? learn_price(learner, price, excess > 0 ? wide : narrow, is_in_doubt)
                              : 1;
    /* The first depth is ample only if the disk is no faster than the first price. */
    const bool began_too_narrow = learner->trials <= CONVINCING_AGREEMENTS &&
                                  change < SETTLED_FALL && learner->usual_bytes > SMALL_REQUEST;

    /* Noisy trials would take seconds to undo what a higher price adds to an ample window. */
    if (is_in_doubt && excess <= 0)
        learner->knee = min_u64(learner->knee, knee);
    learner->knee = max_u64(learner->knee, may_stay_short && (was_short || began_too_narrow)
                                               ? short_knee(learner)
                                               : least_knee);
    note_refusal(learner, (is_one_part && excess <= 0) || learner->knee == short_knee(learner),
                 change);
}

static void choose_parts(struct learner *learner, bool are_whole)
{
    /* The usual cost is then out of date until the end of the next rest. */
    if (are_whole != (learner->has_whole_parts != 0))
        learner->refusals = 0;
    learner->has_whole_parts = are_whole;
}

static void end_rest(struct learner *learner, const struct dispatch *last)
{
    const struct in_flight in_flight = last->in_flight;
    const struct trial *const rest = &learner->trial;
    const bool is_too_wide =
        !trial_was_paced_by_window(rest) &&
        learner_suspects_crowding(last->ticket, in_flight, last->is_mostly_outranked);
    const double before = shortness(learner);

    learner->offered_depth = is_too_wide ? in_flight.requests : 0;
    if (is_too_wide) {
        learner->usual_cost = max_u64(in_flight.tokens / in_flight.requests, 1);
        learner->usual_bytes = last->ticket.bytes;
    } else if (rest->held > 0) {
        learner->usual_cost = rest->held_cost / rest->held;
        learner->usual_bytes = rest->held_bytes / rest->held;
    }
    choose_parts(learner, virtqueue_is_a_limit(learner->virtqueue) &&
                              2 * rest->held_in_long_turns > rest->held);
    /* A knee that is short stays so, though the requests that it is counted in have changed. */
    if (before >= LEAST_SHORTNESS && before <= MOST_SHORTNESS)
        learner->knee = scaled(short_knee(learner), before, WIDEST_KNEE);
    begin_stage(learner, is_too_wide || rest->held > 0 ? STAGE_NARROW : STAGE_REST);
}

static void end_stage(struct learner *learner, struct price *price, const struct dispatch *last)
{
    if (learner->stage == STAGE_REST) {
        end_rest(learner, last);
    } else if (learner->stage == STAGE_NARROW) {
        learner->narrow = learner->trial;
        begin_stage(learner, STAGE_WIDE);
    } else {
        conclude(learner, price, last->is_batched);
        begin_stage(learner, STAGE_REST);
    }
}

static uint64_t trials_in_rest(const struct learner *learner)
{
    /* A knee that is on the move gets no rest. */
    const uint64_t usual = learner->agreements < CONVINCING_AGREEMENTS
                               ? max_u64(subtract_or_zero(learner->trials, FIRST_TRIALS), 1)
                               : 1;

    if (learner->refusals == 0 ||
        (learner_depth(learner) > 1 && learner->knee > short_knee(learner)))
        return usual;
    return max_u64(usual,
                   (uint64_t)TRIALS_PER_FIRST_REST << min_u64(learner->refusals, MOST_REFUSALS));
}

bool learner_note_sent(struct learner *learner, struct price *price, struct dispatch dispatch,
                       uint64_t now)
{
    struct trial *const trial = &learner->trial;
    const uint64_t cost = price_cost(price, dispatch.dir, dispatch.ticket);

    if (learner->usual_cost == 0) {
        if (!dispatch.was_held && !learner_suspects_crowding(dispatch.ticket, dispatch.in_flight,
                                                             dispatch.is_mostly_outranked))
            return false;
        learner->usual_cost = min_u64(cost, learner_part_cost(learner));
        learner->usual_bytes = dispatch.ticket.bytes * learner->usual_cost / cost;
        learner->knee = min_u64(FIRST_DEPTH * cost, short_knee(learner));
        begin_stage(learner, STAGE_REST);
        return true;
    }
    trial->ops[dispatch.dir] += dispatch.ticket.ops;
    trial->bytes[dispatch.dir] += dispatch.ticket.bytes;
    trial->window_cost += cost;
    if (dispatch.was_held) {
        trial->held++;
        trial->held_cost += cost;
        trial->held_bytes += dispatch.ticket.bytes;
        trial->held_in_long_turns += dispatch.has_long_turn;
    }
    if (!dispatch.is_in_turn || ++trial->sent % max_u64(trial->depth, 1) != 0)
        return false;

    const uint64_t windows = trial->sent / max_u64(trial->depth, 1);
    const uint64_t length = learner->stage == STAGE_REST ? trials_in_rest(learner) : 1;

    if (!learner->is_warm && windows >= WARM_UP_WINDOWS) {
        *trial = (struct trial){.depth = trial->depth, .began = now};
        learner->is_warm = true;
        return false;
    }
    trial_end_window(trial, now);
    if (!learner->is_warm || windows < min_u64(length, 2) * WINDOWS_PER_TRIAL ||
        trial->elapsed < length * SHORTEST_TRIAL)
        return false;
    if (learner->stage == STAGE_REST && learner->offered_depth != 0 &&
        !trial_was_paced_by_window(trial) &&
        trial->sent < (uint64_t)WINDOWS_AFTER_A_FAILED_TRIAL * learner->offered_depth)
        return false;
    end_stage(learner, price, &dispatch);
    return true;
}

void learner_note_done(struct learner *learner, struct ticket ticket, uint64_t latency)
{
    const uint64_t quick = min_u64(learner->quick_latency, SECOND);

    /* A larger request would let the size of parts feed on itself. */
    if (ticket.bytes == 0 || ticket.bytes > SMALL_REQUEST)
        return;
    if (latency < quick)
        learner->quick_latency = quick - quick / LATENCY_STEP_DOWN;
    else
        learner->quick_latency =
            quick + 1 + max_u64(quick, min_u64(latency / 16, SECOND)) / LATENCY_STEP_UP;
}

uint64_t learner_part_cost(const struct learner *learner)
{
    /* That latency may include a wait behind a part, and parts must not feed on themselves. */
    const uint64_t own = subtract_or_zero(learner->quick_latency, SHORTEST_PART);
    const uint64_t least = learner->has_whole_parts ? WHOLE_PART : SHORTEST_PART * TOKENS_PER_NS;

    return max_u64(max_u64(LATENCIES_PER_PART * own * TOKENS_PER_NS, least),
                   learner->least_window / 2);
}
