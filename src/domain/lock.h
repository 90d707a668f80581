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

#endif
