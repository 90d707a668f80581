/* The contexts of this process, by the id that the program has, with a count of each one's users.
 * Look-ups take no lock. */
#ifndef RWSCHED_ENTRY_AIO_REGISTRY_H
#define RWSCHED_ENTRY_AIO_REGISTRY_H

#include "entry/aio/state.h"

/* One thread at a time. Finds a place for the context, or returns false. */
bool aio_registry_reserve(struct aio_context *context);

/* Lets aio_acquire find it. The registry counts as one user until aio_registry_drop. */
void aio_registry_publish(struct aio_context *context);

/* Keeps new users out. Returns false if another thread has done so. */
bool aio_registry_withdraw(struct aio_context *context);

/* After withdrawing, waits a while for all users but the caller to leave, and the reaper too. */
void aio_registry_await_users(struct aio_context *context);

/* Ends the registry's use. */
void aio_registry_drop(struct aio_context *context);

/* Ends a use that aio_acquire began. The last one frees the context. */
void aio_release(struct aio_context *context);

void aio_for_each_context(void (*visit)(struct aio_context *, const void *), const void *argument);
void aio_registry_after_fork(void);

#endif
