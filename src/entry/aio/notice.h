/* Notices: signalling the program's eventfd. The kernel would do it before the event is in our
 * ring, so we do it instead, and must keep the eventfd as the kernel would. */
#ifndef RWSCHED_ENTRY_AIO_NOTICE_H
#define RWSCHED_ENTRY_AIO_NOTICE_H

#include "entry/aio/state.h"

struct aio_notices {
    struct aio_notice notices[AIO_BATCH];
    size_t count;
};

/* For a request that has an eventfd. Returns false if that is in doubt: the iocb's flag then stays,
 * for the kernel to give its own verdict. */
bool aio_notice_take_over(struct aio_context *context, struct aio_request *request);

/* The program is closing the eventfd, and numbers up to `last`, while a poll may wait for ever.
 * Goes on with a copy, which is safe since an eventfd has no locks to lose. */
void aio_notice_move(struct aio_notice *notice, unsigned last);

void aio_notice_release(struct aio_notice *notice);

/* Signals and releases them all. */
void aio_notify(struct aio_notices *notices);

#endif
