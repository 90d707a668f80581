/* From the results of parts to the events in the program's ring. */
#ifndef RWSCHED_ENTRY_AIO_EVENT_H
#define RWSCHED_ENTRY_AIO_EVENT_H

#include "entry/aio/state.h"

/* Eventfds to signal. The kernel would do that before the event is in our
 * ring, so we do it instead, and must keep each eventfd as the kernel would. */
struct aio_notices {
    struct aio_notice notices[AIO_BATCH];
    size_t count;
};

/* Under the lock. NULL if the ring might not have room for its event. */
struct aio_request *aio_request_new(struct aio_context *context);
void aio_request_free(struct aio_context *context, struct aio_request *request);

/* These two are called under the lock, at most AIO_BATCH times before aio_notify. */
void aio_post(struct aio_context *context, struct aio_request *request, long result,
              struct aio_notices *notices);

/* Posts the request's event if this was its last part. */
void aio_part_done(struct aio_context *context, struct aio_part *part, long result,
                   struct aio_notices *notices);

/* Under the lock. Returns how many it moved to `events`, or -EFAULT. */
long aio_take_events(struct aio_context *context, struct io_event *events, long at_most);

/* For a request that has an eventfd. Returns false if that is in doubt: the iocb's flag then stays,
 * for the kernel to give its own verdict. */
bool aio_notice_take_over(struct aio_context *context, struct aio_request *request);

/* The program is closing the eventfd, and numbers up to `last`, while a poll may wait for ever.
 * Goes on with a copy, which is safe since an eventfd has no locks to lose. */
void aio_notice_move(struct aio_notice *notice, unsigned last);

/* Signals and releases them all. */
void aio_notify(struct aio_notices *notices);

#endif
