/* The scheduler of a set of devices. A request is admitted at once or queued; a queued one is
 * granted and then collected by its owner; either is released at its gate when it completes.
 * control/control.h wraps this.
 *
 * Time is an argument, and nothing here reads a clock, calls the system or allocates. Callers hold
 * one lock, except where a function says otherwise. */
#ifndef RWSCHED_CORE_SCHEDULER_H
#define RWSCHED_CORE_SCHEDULER_H

#include "core/fair_queue.h"

#define WATCHDOG (25 * MILLISECOND)

/* Names a queued request. It goes stale harmlessly: the slot's state no longer matches. */
struct request_id {
    uint64_t serial;
    uint16_t slot;
};

enum queue_status {
    QUEUE_GRANTED,
    QUEUE_WAITING,
    QUEUE_EVICTED, /* it was evicted or its slot was damaged: submit again */
};

/* When a refill or a limit next lets a request go, and a request whose owner could watch for that.
 * Leases that run out set no alarm: waiters also look again every WATCHDOG or so. */
struct alarm {
    uint64_t at;
    uint16_t slot;
};

/* Grants past the queues and the accounts, if the device is uncontended and any limits are slack.
 * Needs no lock. */
bool scheduler_try_admit(struct scheduler *scheduler, const struct demand *demand, uint64_t now,
                         struct grant *grant);

/* Whether every limit on the demand is far from binding. Without the lock it is a good guess. */
bool scheduler_limits_are_slack(struct scheduler *scheduler, const struct demand *demand,
                                uint64_t now);

/* Fills `grant` for QUEUE_GRANTED and `id` for QUEUE_WAITING; there is no other outcome. */
enum queue_status scheduler_submit(struct scheduler *scheduler, const struct demand *demand,
                                   struct thread_queue *queue, struct owner owner,
                                   yield_function *opens_at, uint64_t now, struct request_id *id,
                                   struct grant *grant);

/* Charges a request that goes whatever its turn. Those that follow repay it. */
struct grant scheduler_force(struct scheduler *scheduler, const struct demand *demand,
                             uint64_t now);

/* Grants the next queued request and returns its slot, with copies of what its owner may take away
 * at any moment. Or returns 0, and sets the alarm. */
uint16_t scheduler_grant_next(struct scheduler *scheduler, yield_function *opens_at, uint64_t now,
                              struct alarm *alarm, struct demand *demand, struct grant *grant);

/* Needs no lock. */
bool scheduler_is_waiting(struct scheduler *scheduler, struct request_id id);
struct request_id scheduler_request_id(struct scheduler *scheduler, uint16_t slot);

/* Takes the grant if there is one, which frees the slot. Needs no lock. */
enum queue_status scheduler_collect(struct scheduler *scheduler, struct request_id id,
                                    struct grant *grant);

/* Takes a request out of its queue. Returns true, with the grant, if that came meanwhile. */
bool scheduler_withdraw(struct scheduler *scheduler, struct request_id id, uint64_t now,
                        struct grant *grant);

/* Gives back the price of what was asked for and not transferred. */
void scheduler_refund(struct scheduler *scheduler, const struct demand *unused, uint64_t now);

/* Has every parked class judged again: a limit has been eased, or a disk may have room. */
void scheduler_review_limits(struct scheduler *scheduler, uint64_t now);

/* The device that takes a disk's requests in one direction from one CPU or node. Needs no lock. */
uint8_t scheduler_lane(struct scheduler *scheduler, uint8_t home, enum direction dir,
                       unsigned place);

/* Now and then, takes out the requests of members that leave a grant uncollected. Calls `wake` with
 * the owner of each, who may only have been slow. */
void recovery_sweep(struct scheduler *scheduler, uint64_t now, void (*wake)(void *, struct owner),
                    void *argument);

/* For the copy of a scheduler in the child of a fork. */
void recovery_forget_requests(struct scheduler *scheduler);

#endif
