/* What the files of the estimator share. */
#ifndef RWSCHED_CONTROL_ESTIMATOR_PARTS_H
#define RWSCHED_CONTROL_ESTIMATOR_PARTS_H

#include "control/estimator.h"

/* The kernel sums latency in milliseconds, so a measurement needs several of them. */
#define PERIOD (10 * MILLISECOND)
#define LONGEST_PERIOD (16 * PERIOD)
#define MEMORY SECOND
#define FIRST_LOOK (10 * PERIOD)
#define HASTE (8 * PERIOD)
/* Nothing bounds the queue in a cache, and only a flush shows it. */
#define CACHE_HASTE (24 * PERIOD)
#define LEAST_BUDGET (8 * MIN_PART)
#define ENOUGH_REQUESTS 4

struct period {
    uint64_t time;
    struct traffic done;
    uint64_t ops;
    uint64_t latency; /* in total, without flushes */
    struct others other;
};

uint64_t pricing_mean_cost(const struct estimator *estimator, const struct traffic *traffic);
void pricing_scale(struct estimator *estimator, const struct traffic *traffic, uint64_t ratio);
void pricing_raise(struct estimator *estimator, const struct traffic *traffic, uint64_t ratio);
void pricing_lower(struct estimator *estimator, const struct traffic *traffic, uint64_t most,
                   uint64_t time, uint64_t haste);
void pricing_try_chunk(struct estimator *estimator, const struct traffic *done, bool is_proven);
void others_note_sighting(struct estimator *estimator, uint64_t now);
void others_look_for(struct estimator *estimator, const struct period *period);
void others_end_pause(struct estimator *estimator, const struct period *period);
uint64_t others_pause_owed(struct estimator *estimator, const struct period *period);
uint64_t write_cache_tolerance(const struct estimator *estimator);
void write_cache_take_sample(struct estimator *estimator, const struct disk_sample *sample);

static inline bool cache_matters(const struct estimator *estimator)
{
    return estimator->latest.at < estimator->cache_matters_until;
}

static inline bool flushes_set_price(const struct estimator *estimator)
{
    return cache_matters(estimator) &&
           (estimator->cache_drains || estimator->latest.at >= estimator->own_flush_at + MEMORY);
}

static inline uint64_t shortest_pause(const struct estimator *estimator)
{
    return max_u64(PERIOD, 4 * estimator->round_trip);
}

#endif
