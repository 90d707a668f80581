/* For a disk with no model: finds the knee, the least in flight that keeps nearly all the
 * throughput, and learns what requests cost there.
 *
 * Below the knee throughput grows in proportion to the window, and above it not at all. So while
 * requests wait for the window, it is set a little narrower and a little wider in turn, for a few
 * milliseconds each. Such a pair is a trial, and its result is the growth: the relative rise in
 * throughput over the relative rise in the window. The knee moves towards where growth is 0.3. That
 * needs no trip to a full disk, which would be felt in the tail, and it follows a disk that drifts.
 * Rate x unloaded latency would be simpler, but real disks have a soft knee, from merging and
 * batching, and that product leaves half their bandwidth unused.
 *
 * Example: the knee is at 10 requests, so the trial runs 9 and then 11, a rise of 2 in 10. If they
 * give 900 and 1100 MB/s, growth is (200/1000) / 0.2 = 1, and the knee rises by a step of 6% times
 * 1 - 0.3, or 4.2%. If both give 1000 MB/s, growth is 0 and it falls by 1.8%. Trials that agree
 * double the step, up to 30%. One whose growth no disk could give met a stall, and is dropped. The
 * time that the trial took also corrects the price.
 *
 * On some disks trials hardly ever agree, and the knee would wander. So it starts at up to the
 * short window: 0.6 ms, or what the disk's virtqueue holds if that is less. It falls below
 * that only on the word of three trials that agree, and never on a disk that is being fed
 * (core/batching.h).
 *
 * A few threads can crowd the disk and never fill the window. The trial is then made at the depth
 * that they offer and at two thirds of it, and the knee comes down only if less would have done. */
#ifndef RWSCHED_CORE_LEARNER_H
#define RWSCHED_CORE_LEARNER_H

#include "core/bucket.h"
#include "core/trial.h"
#include "core/virtqueue.h"

#define SMALL_REQUEST (32 * KIB)

enum trial_stage {
    STAGE_REST,
    STAGE_NARROW,
    STAGE_WIDE,
};

struct learner {
    uint64_t knee;       /* tokens */
    uint64_t usual_cost; /* of a request that had to wait; 0 until one has */
    uint64_t usual_bytes;
    uint64_t least_window;
    uint64_t window; /* the result: what may be in flight now */
    uint32_t stage;
    uint32_t is_warm;
    uint32_t trials;
    uint32_t agreements; /* trials in a row that found the same */
    uint32_t refusals;   /* how sure we are that a second request buys too little */
    int32_t last_growth; /* in thousandths */
    /* Of a trial below the window, and of the rest after it if that depth was needed. Else 0. */
    uint32_t offered_depth;
    uint32_t has_whole_parts; /* each is a whole short window, and not half of one */
    uint64_t quick_latency;   /* of a small request that meets little in its way */
    struct virtqueue virtqueue;
    struct trial trial;
    struct trial narrow;
};

/* A request as it was sent. */
struct dispatch {
    enum direction dir;
    struct ticket ticket;
    bool is_in_turn;
    bool was_held;              /* it, or others behind it, had to wait for the window */
    bool is_mostly_outranked;   /* the traffic of late */
    bool has_long_turn;         /* see core/anticipation.h */
    bool is_batched;            /* by the disk; see core/batching.h */
    struct in_flight in_flight; /* with this one */
};

void learner_start(struct learner *learner, uint64_t least_window);

/* Returns whether the window or the price has changed. */
bool learner_note_sent(struct learner *learner, struct price *price, struct dispatch dispatch,
                       uint64_t now);

void learner_note_done(struct learner *learner, struct ticket ticket, uint64_t latency);

/* Whether the learner must hear of a request, which `in_flight` includes, though it has room. */
bool learner_suspects_crowding(struct ticket request, struct in_flight in_flight,
                               bool is_mostly_outranked);

/* How many requests of the usual cost are in flight between trials. */
uint64_t learner_depth(const struct learner *learner);

/* The widest window whose requests, of the usual size, would fit in the disk's virtqueue. */
uint64_t learner_virtqueue_window(const struct learner *learner);

/* The disk time that one part of a large request should take. */
uint64_t learner_part_cost(const struct learner *learner);

#endif
