/* The contexts of this process, by the id that the program has, with a count of each one's users.
 * Look-ups take no lock. */
#ifndef RWSCHED_ENTRY_AIO_REGISTRY_H
#define RWSCHED_ENTRY_AIO_REGISTRY_H

#include "entry/aio/state.h"

/* One thread at a time. Lets aio_acquire find it, and starts its helper; or returns false. The
 * registry counts as one user. */
bool aio_registry_add(struct aio_context *context);

/* Keeps new users out. Returns false if another thread has done so. */
bool aio_registry_withdraw(struct aio_context *context);

/* Then waits a while for the reaper and all users but the caller to leave, and ends the registry's
 * use. */
void aio_registry_drop(struct aio_context *context);

/* Ends a use that aio_acquire began. The last one frees the context. */
void aio_release(struct aio_context *context);

/* Does nothing in a signal handler that has interrupted the holder of a context's lock. */
void aio_for_each_context(void (*visit)(struct aio_context *, const void *), const void *argument);
void aio_registry_after_fork(void);

#endif
