/* Going on when an owner of requests, or a holder of the lock, has been killed or stopped.
 * Callers hold the lock, and grant what can go afterwards. */
#ifndef RWSCHED_CORE_RECOVERY_H
#define RWSCHED_CORE_RECOVERY_H

#include "core/scheduler.h"

/* Makes the queues afresh from the request slots, which cures any damage to them. */
void recovery_rebuild(struct scheduler *scheduler, uint64_t now);

/* Cheap unless a sweep is due. A member that leaves a grant uncollected has all its requests
 * evicted, or each would waste a turn; it submits again if it ever continues. Returns whether any
 * were. */
bool recovery_sweep(struct scheduler *scheduler, uint64_t now);

/* For the copy of a scheduler in the child of a fork. */
void recovery_forget_requests(struct scheduler *scheduler);

#endif
