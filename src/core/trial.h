/* What a disk did in one stage of a trial (core/learner.h), and what that says of its price. */
#ifndef RWSCHED_CORE_TRIAL_H
#define RWSCHED_CORE_TRIAL_H

#include "core/cost.h"

/* What was sent during one stage, once the previous stage's requests had left the disk. */
struct trial {
    uint64_t depth; /* requests of the usual cost that the window held */
    uint64_t began;
    uint64_t elapsed;
    uint64_t stalled;       /* of that */
    uint64_t window_cost;   /* of what has been sent since `elapsed` was set */
    uint64_t quick_windows; /* those without a stall */
    uint64_t sent;
    uint64_t held;
    uint64_t held_cost;
    uint64_t held_bytes;
    uint64_t held_in_long_turns;
    uint64_t ops[DIRECTIONS];
    uint64_t bytes[DIRECTIONS];
};

static inline bool trial_was_paced_by_window(const struct trial *trial)
{
    return 2 * trial->held >= trial->sent;
}

/* Another `depth` requests have been sent. */
void trial_end_window(struct trial *trial, uint64_t now);

/* As a multiple of what the price predicts. */
double trial_throughput(const struct trial *trial, const struct price *price);

/* Moves the price towards one that predicts the time that the trial took, and returns the factor by
 * which the trial's own price has changed.
 *
 * Leave out the stalls on an erratic disk. A higher price means less in flight, which would not
 * spare a read the stalls, and would leave the disk idle through more of them. */
double trial_correct_price(const struct trial *trial, struct price *price, bool counts_stalls);

/* Also turns what is not a number into `least`. */
static inline double clamp(double value, double least, double most)
{
    if (value >= most)
        return most;
    return value > least ? value : least;
}

/* In 1..`most`. */
static inline uint64_t scaled(uint64_t value, double factor, uint64_t most)
{
    return (uint64_t)clamp((double)value * factor + 0.5, 1, (double)most);
}

#endif
