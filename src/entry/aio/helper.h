/* The thread that reaps a context when none of the program's threads does.
 *
 * There is one for each context: a single thread could watch several only through an eventfd, and
 * the program may close any descriptor. It ends after a second with nothing to do, and is started
 * again by the next io_submit. */
#ifndef RWSCHED_ENTRY_AIO_HELPER_H
#define RWSCHED_ENTRY_AIO_HELPER_H

#include "entry/aio/state.h"

/* Under the lock. Makes sure that the helper will look soon. Returns false if it cannot start. */
bool aio_ensure_helper(struct aio_context *context);

/* The same, without the lock. */
bool aio_start_helper(struct aio_context *context);

/* Without the lock. Wakes the helper and the reaper, wherever they wait. */
void aio_interrupt_reaper(struct aio_context *context);

/* Without the lock. Returns once the kernel no longer counts it among the process's threads. */
void aio_end_helper(struct aio_context *context);

/* Without the lock, once it has been told to end. */
void aio_join_helper(struct aio_context *context);

#endif
