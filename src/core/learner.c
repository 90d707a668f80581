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

/* The same either way, so that stalls do not push the window in one direction. */
#define BELIEVABLE_EXCESS 1.1

/* One trial on a real disk is mostly noise, so it counts for little unless it is among the
 * first, or others agree with it. */
#define CAUTIOUS_STEP 0.06
#define FIRST_STEP 0.15
#define BOLDEST_STEP 0.3
#define AGREEMENT 0.08
#define PRICE_STEP 0.25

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
    PRICE_TERMS = 2 * DIRECTIONS,
};

/* Also turns what is not a number into `least`. */
static double clamp(double value, double least, double most)
{
    if (value >= most)
        return most;
    return value > least ? value : least;
}

static uint64_t scaled(uint64_t value, double factor, uint64_t most)
{
    return (uint64_t)clamp((double)value * factor + 0.5, 1, (double)most);
}

void learner_start(struct learner *learner, uint64_t least_window)
{
    *learner = (struct learner){
        .knee = FIRST_KNEE,
        .least_window = least_window,
        .window = least_window != 0 ? least_window : FIRST_KNEE,
        .quick_latency = FIRST_QUICK_LATENCY,
    };
}

uint64_t learner_depth(const struct learner *learner)
{
    /* Growth ends only when the narrow window has nearly reached the knee, so the trials converge a
     * little above it. */
    const double overshoot = 1.05;

    return (uint64_t)clamp(
        (double)learner->knee / (double)max_u64(learner->usual_cost, 1) / overshoot + 0.5, 1,
        MAX_DEPTH);
}

static bool is_part_sized(const struct learner *learner)
{
    return 3 * learner->usual_cost >= 2 * learner_part_cost(learner);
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
    const uint64_t usual = min_u64(max_u64(learner->usual_cost, 1), COST_MAX);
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
    /* A request goes while any room is left, so half a request short holds exactly `depth`. */
    learner->window =
        max_u64(min_u64(depth * usual - usual / 2, WIDEST_KNEE), learner->least_window);
}

/* The trial's disk time by each term of the price, and their sum. */
static double predict(const struct trial *trial, const struct price *price,
                      double terms[PRICE_TERMS])
{
    double sum = 0;

    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        terms[2 * dir] = (double)trial->ops[dir] * (double)price->per_op[dir];
        terms[2 * dir + 1] = (double)trial->bytes[dir] * (double)price->per_byte[dir] /
                             (double)(1 << PER_BYTE_SHIFT);
        sum += terms[2 * dir] + terms[2 * dir + 1];
    }
    return sum + 1;
}

static double throughput(const struct trial *trial, const struct price *price)
{
    double terms[PRICE_TERMS];

    return predict(trial, price, terms) / ((double)trial->elapsed * (double)TOKENS_PER_NS + 1);
}

/* Moves the price so that it predicts the time that the trial took. Half of the correction goes to
 * every term, since a disk is mostly fast or slow as a whole, and half to those that mattered. */
static void learn_price(struct learner *learner, struct price *price, const struct trial *trial)
{
    double terms[PRICE_TERMS];
    const double before = predict(trial, price, terms);
    const double error = clamp(1 / throughput(trial, price) - 1, -1, 2);
    double squares = 1;

    for (size_t i = 0; i < PRICE_TERMS; i++)
        squares += terms[i] * terms[i];
    for (size_t i = 0; i < PRICE_TERMS; i++) {
        _Atomic uint64_t *const term = i % 2 == 0 ? &price->per_op[i / 2] : &price->per_byte[i / 2];

        *term =
            scaled(*term, 1 + PRICE_STEP * error * (1 + terms[i] * before / squares) / 2, COST_MAX);
    }

    /* The same requests are to stay in flight at the new price. */
    const double change = predict(trial, price, terms) / before;

    learner->knee = scaled(learner->knee, change, WIDEST_KNEE);
    learner->usual_cost = scaled(learner->usual_cost, change, COST_MAX);
}

static bool was_paced_by_window(const struct trial *trial)
{
    return 2 * trial->held >= trial->sent;
}

static uint64_t least_next_knee(const struct learner *learner, bool is_in_doubt, bool is_batched)
{
    if ((is_in_doubt || is_batched) && learner->knee >= SHORT_WINDOW * 4 / 5)
        return SHORT_WINDOW;
    /* Feeding hides what a narrower window costs, until it is too narrow to be fed. */
    return is_batched ? learner->knee : 0;
}

static void conclude(struct learner *learner, struct price *price, bool is_batched)
{
    const struct trial *const narrow = &learner->narrow;
    const struct trial *const wide = &learner->trial;
    const double less = throughput(narrow, price);
    const double more = throughput(wide, price);

    const double growth = (more - less) / (more + less) * (double)(wide->depth + narrow->depth) /
                          ((double)wide->depth - (double)narrow->depth);
    const uint32_t offered = learner->offered_depth;

    learner->offered_depth = 0;
    /* Either the programs set the pace, or the disk stalled during one of the two. */
    if (!was_paced_by_window(narrow) || !(growth < GROWTH_AT_KNEE + BELIEVABLE_EXCESS &&
                                          growth > GROWTH_AT_KNEE - BELIEVABLE_EXCESS))
        return;

    const double surprise = growth - learner->last_growth / 1000.0;
    const bool agrees = surprise > -AGREEMENT && surprise < AGREEMENT;

    learner->agreements = agrees ? (uint32_t)min_u64(learner->agreements + 1U, 8) : 0;
    learner->last_growth = (int32_t)(growth * 1000);

    const double step = learner->trials < FIRST_TRIALS && !agrees
                            ? FIRST_STEP
                            : clamp(CAUTIOUS_STEP * (1U << learner->agreements), 0, BOLDEST_STEP);

    learner->trials += learner->trials < FIRST_TRIALS + MOST_TRIALS_PER_REST;

    const bool is_one_part = narrow->depth == 1 && is_part_sized(learner);
    const double excess = growth - (is_one_part ? GROWTH_FOR_A_SECOND : GROWTH_AT_KNEE);

    /* The disk had room to spare, so this shows neither its knee nor its price. */
    if (offered != 0 && excess > 0) {
        learner->offered_depth = offered;
        return;
    }

    const bool is_in_doubt = learner->agreements < CONVINCING_AGREEMENTS;
    const uint64_t least_knee = least_next_knee(learner, offered == 0 && is_in_doubt, is_batched);
    const uint64_t knee = offered != 0 ? min_u64(learner->knee, narrow->depth * learner->usual_cost)
                                       : scaled(learner->knee, 1 + step * excess, WIDEST_KNEE);

    learner->knee = knee;
    /* Otherwise the load may have fallen away during the narrow half, and left the disk idle. */
    if (wide->held != 0 || offered != 0)
        learn_price(learner, price, excess > 0 ? wide : narrow);
    /* Noisy trials would take seconds to undo what a higher price adds to an ample window. */
    if (is_in_doubt && excess <= 0)
        learner->knee = min_u64(learner->knee, knee);
    learner->knee = max_u64(learner->knee, least_knee);
    learner->refusals = (is_one_part && excess <= 0) || learner->knee == SHORT_WINDOW
                            ? (uint32_t)min_u64(learner->refusals + 1U, MOST_REFUSALS)
                            : learner->refusals / 2;
}

static void end_rest(struct learner *learner, const struct dispatch *last)
{
    const struct in_flight in_flight = last->in_flight;
    const struct trial *const rest = &learner->trial;
    const bool is_too_wide =
        !was_paced_by_window(rest) &&
        learner_suspects_crowding(last->ticket, in_flight, last->is_mostly_outranked);

    learner->offered_depth = is_too_wide ? in_flight.requests : 0;
    if (is_too_wide)
        learner->usual_cost = max_u64(in_flight.tokens / in_flight.requests, 1);
    else if (rest->held > 0)
        learner->usual_cost = rest->held_cost / rest->held;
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

    if (learner->refusals == 0 || (learner_depth(learner) > 1 && learner->knee > SHORT_WINDOW))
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
        learner->knee = min_u64(FIRST_DEPTH * cost, SHORT_WINDOW);
        begin_stage(learner, STAGE_REST);
        return true;
    }
    trial->ops[dispatch.dir] += dispatch.ticket.ops;
    trial->bytes[dispatch.dir] += dispatch.ticket.bytes;
    trial->held += dispatch.was_held;
    trial->held_cost += dispatch.was_held ? cost : 0;
    if (!dispatch.is_in_turn || ++trial->sent % max_u64(trial->depth, 1) != 0)
        return false;

    const uint64_t windows = trial->sent / max_u64(trial->depth, 1);
    const uint64_t length = learner->stage == STAGE_REST ? trials_in_rest(learner) : 1;

    if (!learner->is_warm && windows >= WARM_UP_WINDOWS) {
        *trial = (struct trial){.depth = trial->depth, .began = now};
        learner->is_warm = true;
        return false;
    }
    trial->elapsed = subtract_or_zero(now, trial->began);
    if (!learner->is_warm || windows < min_u64(length, 2) * WINDOWS_PER_TRIAL ||
        trial->elapsed < length * SHORTEST_TRIAL)
        return false;
    if (learner->stage == STAGE_REST && learner->offered_depth != 0 &&
        !was_paced_by_window(trial) &&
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

    return max_u64(max_u64(LATENCIES_PER_PART * own, SHORTEST_PART) * TOKENS_PER_NS,
                   learner->least_window / 2);
}
