/* For a disk with no model: finds the knee, the least in flight that keeps nearly all the
 * throughput, and learns what requests cost there.
 *
 * While requests wait for the window, it is set a little narrower and a little wider in turn. Below
 * the knee throughput grows in proportion to the window, and above it not at all; the window moves
 * towards where growth all but ends. That needs no trip to a full disk, which would be felt in the
 * tail, and it follows a disk that drifts.
 *
 * A few threads can crowd the disk and never fill the window. The trial is then made at the depth
 * that they offer, and the knee comes down to it only if less would have done. */
#ifndef RWSCHED_CORE_LEARNER_H
#define RWSCHED_CORE_LEARNER_H

#include "core/bucket.h"
#include "core/cost.h"

enum trial_stage {
    STAGE_REST,
    STAGE_NARROW,
    STAGE_WIDE,
};

/* What was sent during one stage, once the previous stage's requests had left the disk. */
struct trial {
    uint64_t depth; /* requests of the usual cost that the window held */
    uint64_t began;
    uint64_t elapsed;
    uint64_t sent;
    uint64_t held;
    uint64_t held_cost;
    uint64_t ops[DIRECTIONS];
    uint64_t bytes[DIRECTIONS];
};

struct learner {
    uint64_t knee;       /* tokens */
    uint64_t usual_cost; /* of a request that had to wait; 0 until one has */
    uint64_t least_window;
    uint64_t window; /* the result: what may be in flight now */
    uint32_t stage;
    uint32_t is_warm;
    uint32_t trials;
    uint32_t agreements; /* trials in a row that found the same */
    int32_t last_growth; /* in thousandths */
    /* Of a trial below the window, and of the rest after it if that depth was needed. Else 0. */
    uint32_t offered_depth;
    uint64_t quick_latency; /* of a small request that meets little in its way */
    struct trial trial;
    struct trial narrow;
};

/* A request as it was sent. */
struct dispatch {
    enum direction dir;
    struct ticket ticket;
    bool is_in_turn;
    bool was_held;              /* it, or others behind it, had to wait for the window */
    struct in_flight in_flight; /* with this one */
};

void learner_start(struct learner *learner, uint64_t least_window);

/* Returns whether the window or the price has changed. */
bool learner_note_sent(struct learner *learner, struct price *price, struct dispatch dispatch,
                       uint64_t now);

void learner_note_done(struct learner *learner, struct ticket ticket, uint64_t latency);

/* Whether the learner must hear of a request, which `in_flight` includes, though it has room. */
bool learner_suspects_crowding(struct ticket request, struct in_flight in_flight);

/* How many requests of the usual cost are in flight between trials. */
uint64_t learner_depth(const struct learner *learner);

/* The disk time that one part of a large request should take. */
uint64_t learner_part_cost(const struct learner *learner);

#endif
