/* Granting queued requests, and waking their owners.
 *
 * There is no scheduler thread. Whoever changes something grants all that can go. So that grants
 * also follow the passing of time, one waiter, the timekeeper, sleeps only until the next alarm. */
#ifndef RWSCHED_DOMAIN_GRANTING_H
#define RWSCHED_DOMAIN_GRANTING_H

#include "domain/region.h"

#define NO_REQUEST ((struct request_id){0})

/* Ends a locked section that may have let requests go. */
void domain_grant_and_unlock(struct domain *domain);

/* The same, for a caller that offers to be the timekeeper while its request waits. Returns when it
 * must then wake, or NEVER. If its own request is granted here, its channel is not woken. */
uint64_t domain_grant_and_watch(struct domain *domain, struct request_id volunteer, uint64_t now);

#endif
