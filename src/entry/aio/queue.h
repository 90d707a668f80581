/* Held requests: cutting them into parts, queueing a permit for each, and sending those granted. */
#ifndef RWSCHED_ENTRY_AIO_QUEUE_H
#define RWSCHED_ENTRY_AIO_QUEUE_H

#include "entry/aio/event.h"

/* Under the lock. `first` is its only part, if that is queued in the domain already. */
void aio_hold(struct aio_context *context, struct aio_request *request, struct aio_part *first);

/* Under the lock. The queue that a request belongs in, or NULL if that would be empty. */
struct aio_queue *aio_queue_for(struct aio_context *context, const struct aio_request *request);

/* Under the lock. Takes a held request that has not begun out of its queue, free of charge. */
void aio_take_back(struct aio_context *context, struct aio_request *request);

/* Which requests go out of turn. */
struct aio_selection {
    enum {
        SELECT_ALL,
        SELECT_FD,
        SELECT_FILE,
    } kind;
    int fd;
    uint64_t identity;
};

/* Sends what has been granted, and what `forced` selects unless it is NULL. Returns a request that
 * still waits, if any. */
struct request_id aio_dispatch(struct aio_context *context, const struct aio_selection *forced);

#endif
