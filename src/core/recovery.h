/* Going on when an owner of requests, or a holder of the lock, has been killed or stopped.
 * Callers hold the lock, and grant what can go afterwards. */
#ifndef RWSCHED_CORE_RECOVERY_H
#define RWSCHED_CORE_RECOVERY_H

#include "core/scheduler.h"

/* Makes the queues afresh from the request slots, which cures any damage to them. */
void recovery_rebuild(struct scheduler *scheduler, uint64_t now);

/* Now and then, takes out the requests of members that leave a grant uncollected. Calls `wake` with
 * the owner of each, who may only have been slow. */
void recovery_sweep(struct scheduler *scheduler, uint64_t now, void (*wake)(void *, struct owner),
                    void *argument);

/* For the copy of a scheduler in the child of a fork. */
void recovery_forget_requests(struct scheduler *scheduler);

#endif
