/* The contexts of this process, by the id that the program has, with a count of each one's users.
 * Look-ups take no lock. */
#ifndef RWSCHED_ENTRY_AIO_CONTEXT_H
#define RWSCHED_ENTRY_AIO_CONTEXT_H

#include "entry/aio/state.h"

/* Ends a use that aio_acquire began. The last one frees the context. */
void aio_release(struct aio_context *context);

/* Does nothing in a signal handler that has interrupted the holder of a context's lock. */
void aio_for_each_context(void (*visit)(struct aio_context *, const void *), const void *argument);

#endif
