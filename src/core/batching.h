/* For a disk that reports no completion until its queue is empty, as some virtual ones do.
 *
 * There a window is a poor trade. The disk works through it, reports it as one batch, and idles
 * until the next has been sent; and what is in flight is no guide to what it has still to do. So
 * that is reckoned from the time since its last report, and its queue is fed by the clock, to stay
 * a short lead ahead. Feeding stops while somebody awaits the disk, which then runs dry within the
 * lead, and reports. Batches are longer than a window, and waits are not.
 *
 * Example: writes take 150 us, the window is 4 of them, and the lead 1.5. What is due goes at the
 * nearest step of 250 us: three at once, one at 250 and two at 500. A read arrives at 550 us, and
 * all are reported at 900. It has waited 350 us, in a batch of six. Under the window it could wait
 * 600, in a batch of four.
 *
 * Frequent reads keep batches short. The lead then grows, as far as the window, until the mean
 * batch is a window again. On a disk that reports each request when it is done, a batch or two of
 * feeding shows that, and it stops. */
#ifndef RWSCHED_CORE_BATCHING_H
#define RWSCHED_CORE_BATCHING_H

#include "core/bucket.h"

/* In tokens. */
struct batch_bounds {
    uint64_t window;
    uint64_t virtqueue; /* the window that would fill the disk's (core/virtqueue.h) */
};

/* The large requests whose completions end a silence, or follow within half its length. */
struct disk_batch {
    uint64_t silence;
    uint64_t reported_at;
    uint64_t longest_latency;
    uint8_t has_latecomer; /* one was sent well after another, and hardly reported later */
    /* In tokens. */
    uint64_t in_flight; /* when the silence ended */
    uint64_t reported;
    uint64_t largest;
};

struct batching {
    struct disk_batch latest;
    uint64_t began;        /* the batch that the disk is working on */
    uint64_t silent_since; /* no earlier, as requests of any size count */
    /* Decaying sums over batches, in tokens and ns, whose ratio is the disk's speed. */
    uint64_t work;
    uint64_t time;
    uint32_t saving; /* by which the lead is less than the window, in 1/1024 of it */
    _Atomic uint8_t evidence;
};

struct finished {
    uint64_t cost;
    uint64_t sent_at;
    uint64_t others_in_flight; /* tokens */
    bool is_small;
};

/* On suspicion the disk is fed, with a whole window's lead. These two need no lock. */
bool batching_is_suspected(const struct batching *batching);
bool batching_is_proven(const struct batching *batching);

/* A request has gone to a disk that had nothing in flight. */
void batching_note_start(struct batching *batching, uint64_t now);

void batching_note_done(struct batching *batching, struct finished request,
                        struct batch_bounds bounds, uint64_t now);

/* When the next request should go, with so many tokens in flight: `now` or before if it may go at
 * once, and NEVER if only a completion can let it. */
uint64_t batching_next_due(const struct batching *batching, uint64_t in_flight, bool is_awaited,
                           struct batch_bounds bounds, uint64_t now);

#endif
