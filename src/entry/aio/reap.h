/* The reaper: the one thread at a time that waits for a context's grants and for the kernel's
 * events. */
#ifndef RWSCHED_ENTRY_AIO_REAP_H
#define RWSCHED_ENTRY_AIO_REAP_H

#include "entry/aio/state.h"

/* Under the lock. */
bool aio_become_reaper(struct aio_context *context);
bool aio_thread_is_reaper(const struct aio_context *context);
void aio_leave_reaping(struct aio_context *context);

/* As the reaper, without the lock: sends, waits once, and posts. Returns -EINTR after a signal. */
int aio_reap(struct aio_context *context, uint64_t deadline, const sigset_t *signal_mask);

/* Called and returns under the lock. Is the reaper for one such wait, unless another thread is. */
bool aio_reap_once(struct aio_context *context, uint64_t deadline);

/* Sends all that is held; and waits for the results too, if asked. Gives up after some seconds. */
void aio_drain(struct aio_context *context, bool wants_results);

/* For a request that the kernel has done inside io_submit: waits until its event is in the ring. */
void aio_await_event(struct aio_context *context, const struct aio_request *request,
                     uint32_t serial);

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
