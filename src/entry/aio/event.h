/* From the results of parts to the events in the program's ring. */
#ifndef RWSCHED_ENTRY_AIO_EVENT_H
#define RWSCHED_ENTRY_AIO_EVENT_H

#include "entry/aio/notice.h"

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

#endif
