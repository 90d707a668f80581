/* Waits that let signals in as io_getevents and io_pgetevents do. `signal_mask` may be NULL. */
#ifndef RWSCHED_ENTRY_AIO_WAIT_H
#define RWSCHED_ENTRY_AIO_WAIT_H

#include "entry/aio/state.h"

/* A thread blocked in io_getevents is not woken by the futex that announces a grant, and a futex
 * wait cannot change the signal mask atomically. In those cases we wait at most this long and check
 * again. */
#define RECHECK_INTERVAL MILLISECOND

enum {
    KERNEL_MASK_SIZE = _NSIG / 8,
};

/* Lets pending signals in. Returns -EINTR if there was one. */
int aio_admit_signals(const sigset_t *signal_mask);

/* A futex wait. A deadline of 0 means "do not wait". Returns 0 or -EINTR. */
int aio_wait_on_word(_Atomic uint32_t *word, uint32_t seen, uint64_t deadline,
                     const sigset_t *signal_mask);

/* Waits for up to AIO_BATCH of the real context's events. Returns how many came, or -errno. */
long aio_wait_in_kernel(struct aio_context *context, struct io_event *events, uint64_t duration,
                        const sigset_t *signal_mask);

#endif
