/* The scheduler (core/scheduler.h) under its controllers. This feeds each disk's estimator, and
 * hands on what follows from it: the price and window to the bucket, and a yes or no to each
 * request that yields. domain/permit.h wraps this.
 *
 * Like the core it reads no clock and no counter: its caller asks which disks are due a sample, and
 * hands those in. Callers hold the lock, except where a function says otherwise. */
#ifndef RWSCHED_CONTROL_CONTROL_H
#define RWSCHED_CONTROL_CONTROL_H

#include "control/estimator.h"
#include "control/target.h"
#include "core/scheduler.h"

/* For flow.c. Where the window always holds, its leases are the only count that is kept. */
struct flow {
    _Atomic uint64_t dispatched;
    _Atomic uint64_t completed;
    _Atomic uint64_t ratio; /* RATE_FACTOR_ONE is 1 */
    uint64_t completed_before;
    uint64_t written_off; /* dispatched by owners that never reported back */
    uint64_t sampled_at;
};

uint64_t flow_surcharge(struct flow *flow, uint64_t latency_goal, bool is_disk_empty, uint64_t now);

struct disk_control {
    /* Who has used the device, to tell whether classes compete. */
    _Atomic uint64_t last_class_since;
    _Atomic uint64_t last_class_seen_at;
    _Atomic uint16_t last_class;
    _Atomic uint8_t has_alternated;
    _Atomic uint8_t has_outranked;
    _Atomic uint32_t largest_sent; /* of late */
    _Atomic uint64_t steer_at;
    uint64_t outranked_waited_at;
    uint64_t checked_at; /* for a flood from outside */
    uint64_t flooded_until;
    uint32_t generation; /* of the device's configuration */

    /* The requests that took a lease. */
    _Alignas(64) _Atomic uint64_t done_ops[DIRECTIONS];
    _Atomic uint64_t done_bytes[DIRECTIONS];
    _Atomic uint64_t done_latency;
    _Atomic uint64_t counted_from; /* a probe leaves out those granted before it */

    struct flow flow;
    struct estimator estimator;

    /* For the classes that yield, on a disk's home device. */
    _Atomic uint64_t yields_until;
    uint32_t in_flight;
    _Atomic uint8_t has_waiters;
    _Atomic uint32_t chunk[DIRECTIONS];
    _Atomic uint32_t window[DIRECTIONS]; /* bytes */
    _Atomic uint64_t latency; /* the estimator's, to be read without the lock; 0 at first */
    _Atomic uint32_t senders; /* of direct requests at once, in 16ths */
    struct target targets[TARGETS_PER_DISK];
    uint64_t floor_at[TREE_SLOTS]; /* when each class is due a request, with room or without */
};

struct control {
    struct scheduler scheduler; /* first, so that one can be had from the other */
    struct disk_control disks[MAX_DEVICES];
};

static inline struct disk_control *control_of_lane(struct control *control, size_t lane)
{
    return &control->disks[lane % MAX_DEVICES];
}

/* The lanes of a disk share it. */
static inline struct disk_control *control_of_disk(struct control *control, size_t device)
{
    return &control->disks[device_at(&control->scheduler, device)->home % MAX_DEVICES];
}

/* These are their namesakes in core/. The first and the last need no lock. */
bool control_try_admit(struct control *control, const struct demand *demand, uint64_t now,
                       struct grant *grant);
enum queue_status control_submit(struct control *control, const struct demand *demand,
                                 struct thread_queue *queue, struct owner owner, uint64_t now,
                                 struct request_id *id, struct grant *grant);
struct grant control_force(struct control *control, const struct demand *demand, uint64_t now);
uint16_t control_grant_next(struct control *control, uint64_t now, struct alarm *alarm);
bool control_release(struct control *control, const struct demand *demand,
                     const struct grant *grant, uint64_t now);

/* A bit for each home device whose counters are wanted. `demand` is a request that has just arrived
 * or completed, or NULL. */
uint64_t control_samples_due(struct control *control, const struct demand *demand, uint64_t now);

/* `sample` is NULL if there is none to be had. Grant what can go afterwards. */
void control_report(struct control *control, size_t home, const struct disk_sample *sample,
                    uint64_t now);

/* The rest need no lock. */

/* Requests larger than this should be sent in parts, by a sender that waits for each. */
uint64_t control_part_size(struct control *control, const struct demand *demand, uint64_t now);

/* The sizes that suit a class that yields. */
struct stride {
    uint32_t chunk;
    uint32_t window; /* the bytes in flight that keep the disk busy */
};

struct stride control_stride(struct control *control, const struct demand *demand);

#endif
