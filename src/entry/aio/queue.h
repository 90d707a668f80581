/* Held requests: cutting them into parts, queueing a permit for each, and sending those granted. */
#ifndef RWSCHED_ENTRY_AIO_QUEUE_H
#define RWSCHED_ENTRY_AIO_QUEUE_H

#include "entry/aio/state.h"

/* Under the lock. `first` is its only part, if that is queued in the domain already. */
void aio_hold(struct aio_context *context, struct aio_request *request, struct aio_part *first);

/* Under the lock. The calling thread's queue for such a demand, or NULL if it would be empty. */
struct aio_queue *aio_queue_for(struct aio_context *context, const struct demand *demand);

/* Sends what has been granted, and all for `forced_fd`. Returns a request that still waits, if any.
 */
struct request_id aio_dispatch(struct aio_context *context, int forced_fd);

/* Whether a held request touches the same bytes, and one of the two writes. */
bool aio_conflicts_with_held(struct aio_context *context, const struct aio_request *request);

#endif
