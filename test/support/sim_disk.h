/* A disk on a simulated clock. It behaves as those of bench/steady-disk do. */
#ifndef RWSCHED_TEST_SUPPORT_SIM_DISK_H
#define RWSCHED_TEST_SUPPORT_SIM_DISK_H

#include "control/estimator.h"

enum {
    MAX_CHANNELS = 8,
};

/* Each channel serves requests in order of arrival; the base latency is added in parallel. */
struct sim_disk {
    struct disk_model speed;
    double slowdown;
    uint64_t base_latency;
    uint64_t seek;  /* for a request that is not near the one before */
    uint64_t cache; /* writes complete so much sooner; reads overtake them, and a flush waits */
    uint64_t flush_rate; /* if set, the cache keeps writes until a flush, which takes so many bytes
                            a second */
    uint64_t flush_overhead; /* and so much longer, unless there are none */
    uint64_t flush_spike;    /* every tenth flush takes so much longer */
    uint64_t credit;         /* of idle time that is saved up */
    uint64_t notice_delay;   /* a completion is seen this much later */
    uint64_t notice_period;  /* or at the next multiple of this */
    unsigned channels;       /* share the speed, in stripes; 0 for 1 */
    bool takes_larger_term;
    bool hides_counters;
    uint32_t most_counted; /* in flight, as before Linux 6.10; 0 for all */

    struct sim_channel {
        double busy_until;
        double reading_until;
        uint64_t head;
    } channel[MAX_CHANNELS];
    uint64_t unflushed;
    uint64_t flushing_until;
    uint64_t flushes_begun;
    struct disk_sample counters;
};

struct sim_io {
    enum direction dir;
    uint64_t offset;
    uint32_t bytes;
    bool is_flush;
};

/* Returns when it will be done. */
uint64_t sim_disk_start(struct sim_disk *disk, struct sim_io io, uint64_t now);
void sim_disk_finish(struct sim_disk *disk, struct sim_io io, uint64_t latency);

/* As the kernel would show its counters. */
struct disk_sample sim_disk_sample(const struct sim_disk *disk, uint64_t now);

#endif
