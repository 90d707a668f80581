/* The one estimator of a disk: its price, its round trip, its write cache and its other I/O.
 *
 * The disk is taken to be a queue, in which a request takes its cost, and then a fixed delay. The
 * round trip is the latency of a request with nothing in its way. Any latency beyond that is time
 * in the queue, and the senders (control/depth.h) try to keep it at half of their goal. So each
 * period tells about the price. If the queue was longer than that, the disk was full, and what it
 * completed must cost the whole period. If it was shorter though senders waited, the price is too
 * high.
 *
 * Latency under load includes our own queue. So about once a second we pause, which shows what
 * others do and how fast, and then probe with one request at a time. That begins at fixed times of
 * the clock, so jobs that share no memory pause together.
 *
 * Example: a volume does 125 MiB/s, and adds 0.6 ms. A probe of 64 KiB takes 1.1 ms, and the first
 * guess at its cost is 0.8 ms. With a goal of 1 ms the latency may be 1.6 ms, so the price falls by
 * an eighth a period. At 0.45 ms the latency is 1.9 ms, and 20 requests fill a period of 10 ms: the
 * price goes back towards 0.5 ms. */
#ifndef RWSCHED_CONTROL_ESTIMATOR_H
#define RWSCHED_CONTROL_ESTIMATOR_H

#include "core/cost.h"

/* Ratios and mean counts are in these. */
#define ONE UINT64_C(16384)

struct traffic {
    uint64_t ops[DIRECTIONS];
    uint64_t bytes[DIRECTIONS];
};

/* What the kernel tells anybody about a disk, for all processes together. Where it tells nothing,
 * our own requests stand in. */
struct disk_sample {
    uint64_t at;
    /* Totals of what has completed. The kernel gives the times in whole milliseconds. */
    struct traffic done;
    uint64_t latency;
    uint64_t flushes; /* of its write cache */
    uint64_t flush_time;
    uint32_t in_flight;
    uint32_t largest_request; /* bytes; the kernel cuts up longer ones */
    uint8_t has_write_cache;
    uint8_t is_own; /* it covers our requests alone */
};

static inline uint64_t traffic_ops(const struct traffic *traffic)
{
    return traffic->ops[DIR_READ] + traffic->ops[DIR_WRITE];
}

enum phase {
    PHASE_UNSTARTED,
    PHASE_DRAINING,
    PHASE_PAUSING,
    PHASE_PROBING,
    PHASE_RUNNING,
};

/* Other I/O over some time. Our own requests in flight can make the count fall for a moment. */
struct others {
    uint64_t time;
    int64_t ops;
    uint64_t latency; /* in total */
};

struct estimator {
    struct price price;
    uint64_t round_trip;   /* 0 until it is known */
    uint64_t least_trip;   /* of late, whatever the size */
    uint64_t doubted_trip; /* the latest probe's, if another is to follow */
    struct traffic probed;
    uint64_t usual_cost; /* of a request in the latest period */
    uint64_t latency;    /* the mean in that period */
    uint64_t busy_until; /* when the disk should have done what we have sent */

    /* What the senders have asked for: in this period, and in the last. */
    uint64_t asking;
    uint64_t goal;
    uint8_t spares_others;
    uint8_t was_held;

    enum phase phase;
    uint64_t phase_ends_at;
    uint64_t probe_at;
    uint64_t pause; /* that follows the draining */
    uint64_t pause_owed;
    struct disk_sample latest;
    struct disk_sample period_began;
    uint64_t own_ops; /* sent in this period */
    uint64_t full_at; /* 0 if the disk never was */
    uint8_t may_fall; /* at full pace: the price rose for something that passes */
    uint8_t has_sent[DIRECTIONS];
    uint8_t was_full; /* in the last period */
    struct trial {
        uint32_t chunk;   /* none is to be shorter */
        uint64_t cost;    /* of one that was half as long */
        uint64_t ends_at; /* a rise after that is not its doing */
        uint64_t barred_until;
        uint8_t is_retry;
    } trials[DIRECTIONS];

    struct others quiet; /* during our pauses */
    struct others loaded;
    uint64_t paused_at;
    int64_t surplus; /* requests that were not ours, with a slow leak */
    uint32_t sightings;
    uint64_t sighted_at;
    uint64_t company_until;

    uint64_t usual_flush;  /* with next to nothing of ours in the cache; 0 until it is known */
    uint64_t cache_budget; /* the bytes after which we flush */
    uint64_t own_flush_at;
    uint64_t least_own_flush;
    uint64_t own_flush;   /* the latency of the latest */
    uint8_t late_flushes; /* of our own, since one showed whether the cache drains by itself */
    uint8_t cache_drains; /* how many more tests would have to deny it */
    uint64_t tolerance;   /* of a flush's lateness, which rises with the disk's own jitter */
    uint64_t flush_delay; /* the mean beyond the usual */
    uint64_t flushed_at;
    struct traffic unflushed; /* what we have sent since */
    uint64_t cache_matters_until;
    _Atomic uint32_t own_flushes;
};

/* Callers hold the lock, here and below. */
void estimator_observe(struct estimator *estimator, const struct disk_sample *sample);

/* A sender wants others to wait no longer than `goal`. */
void estimator_ask(struct estimator *estimator, uint64_t goal, bool spares_others);

void estimator_note_sent(struct estimator *estimator, enum direction dir, struct ticket ticket,
                         uint64_t now);

/* In ns of disk time. */
uint64_t estimator_cost(const struct estimator *estimator, enum direction dir,
                        struct ticket ticket);
uint64_t estimator_total_cost(const struct price *price, const struct traffic *traffic);

/* The latency of a request of that cost with nothing in its way. */
uint64_t estimator_round_trip(const struct estimator *estimator, uint64_t cost);

/* How long to wait before a flush of our own, or NEVER if none is due. Count the flush in
 * `own_flushes` before it starts. */
uint64_t estimator_flush_due_in(const struct estimator *estimator);

/* Hand in a sample first. `latency` is 0 if it did other work too. */
void estimator_note_own_flush(struct estimator *estimator, uint64_t latency, uint64_t now);

/* How many requests others keep in flight while we pause, times ONE. */
uint64_t estimator_others_in_flight(const struct estimator *estimator);

static inline bool estimator_has_company(const struct estimator *estimator)
{
    return estimator->phase == PHASE_UNSTARTED || estimator->latest.at < estimator->company_until;
}

#endif
