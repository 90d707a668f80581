/* The region's lock. No holder can keep it for long: one that is killed, stopped or jumped out of
 * loses it, and the queues it may have been changing are rebuilt. A lost lock costs some timing,
 * and never a result. */
#ifndef RWSCHED_DOMAIN_LOCK_H
#define RWSCHED_DOMAIN_LOCK_H

#include "domain/region.h"

/* Returns false in a signal handler that interrupted this thread's own locked section. */
bool domain_lock(struct domain *domain);
void domain_unlock(struct domain *domain);

bool domain_lock_is_mine(void);

/* For a thread that has jumped out of a locked section. */
void domain_abandon_lock(struct domain *domain);

/* Granting queued requests, and waking their owners.
 *
 * There is no scheduler thread. Whoever changes something grants all that can go. So that grants
 * also follow the passing of time, one waiter, the timekeeper, sleeps only until the next alarm. */

#define NO_REQUEST ((struct request_id){0})

/* Ends a locked section that may have let requests go. */
void domain_grant_and_unlock(struct domain *domain);

/* The same, for a caller that offers to be the timekeeper while its request waits. Returns when it
 * must then wake, or NEVER. If its own request is granted here, its channel is not woken. */
uint64_t domain_grant_and_watch(struct domain *domain, struct request_id volunteer, uint64_t now);

/* Wait channels: the futexes that waiters sleep on. They are handed out in rotation and never
 * returned, so nothing leaks when a waiter dies; two that share one only wake each other
 * needlessly. */

uint16_t channel_new(struct region *region);

/* Prepare, then test the condition, then wait with what channel_prepare_wait returned. */
uint32_t channel_prepare_wait(struct region *region, uint16_t channel);
int channel_wait(struct region *region, uint16_t channel, uint32_t sequence, uint64_t deadline);

void channel_wake(struct region *region, uint16_t channel);
void channel_wake_all(struct region *region);

#endif
