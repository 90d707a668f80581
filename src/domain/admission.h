/* The core's operations, with the lock, the clock and the waking of waiters added.
 *
 * There is no scheduler thread. Whoever changes something grants all that can go and rings the
 * owners, and one waiter at a time keeps watch for the next alarm. */
#ifndef RWSCHED_DOMAIN_ADMISSION_H
#define RWSCHED_DOMAIN_ADMISSION_H

#include "domain/region.h"

struct submission {
    struct demand demand;
    struct thread_queue *queue;
    uint16_t channel;
    bool will_watch; /* the caller calls domain_watch next, so nobody else need be woken for it */
};

/* Grants at once if nobody competes for the device or for a limit. Otherwise, submit. */
bool domain_try_admit(struct domain *domain, const struct demand *demand, uint64_t now,
                      struct grant *grant);

/* Fills `grant` for QUEUE_GRANTED and `ticket` for QUEUE_WAITING. */
enum queue_status domain_submit(struct domain *domain, const struct submission *submission,
                                struct request_id *id, struct grant *grant);

/* For a waiter about to sleep on its channel. Returns when it must wake to keep the alarm, or
 * NEVER. If this grants the ticket itself, the channel is not rung. */
uint64_t domain_watch(struct domain *domain, struct request_id id);

struct grant domain_force(struct domain *domain, const struct demand *demand);

/* Ends a ticket by going out of turn. */
struct grant domain_hurry(struct domain *domain, const struct demand *demand, struct request_id id);

/* Ends a ticket by not going at all. */
void domain_withdraw(struct domain *domain, const struct demand *demand, struct request_id id);

void domain_complete(struct domain *domain, const struct demand *demand, const struct grant *grant);

/* For a caller that submits again at once, and so may keep the room that it frees. */
void domain_complete_quietly(struct domain *domain, const struct demand *demand,
                             const struct grant *grant);

/* As domain_complete, for a request that never reached the disk. */
void domain_cancel(struct domain *domain, const struct demand *demand, const struct grant *grant);

/* Gives back whatever `demand` asked for beyond `used` bytes. */
void domain_refund(struct domain *domain, const struct demand *demand, uint64_t used);
void domain_refund_exactly(struct domain *domain, const struct demand *unused);

/* Unlocks after a change of configuration. */
void domain_grant_and_unlock(struct domain *domain);

#endif
