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

/* Without the lock. Wakes the helper wherever it waits. `fd` is any open file. */
void aio_interrupt_helper(struct aio_context *context, int fd);

/* Without the lock, once the context is dead. */
void aio_join_helper(struct aio_context *context);

#endif
