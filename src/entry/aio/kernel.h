/* What we give to the real context. */
#ifndef RWSCHED_ENTRY_AIO_KERNEL_H
#define RWSCHED_ENTRY_AIO_KERNEL_H

#include "entry/aio/state.h"

/* Returns how many the kernel took, or -errno. Those it took must not be touched again. */
long aio_kernel_send(struct aio_context *context, struct aio_part *const *parts, size_t count);

/* Whether the kernel would accept the descriptors, flags and priority of a read or write. */
bool aio_kernel_would_accept(struct aio_context *context, const struct iocb *iocb,
                             enum direction dir);

/* Ends the reaper's wait in the kernel. `fd` is any that is open. */
void aio_kernel_interrupt(struct aio_context *context, int fd);

/* Waits that let signals in as io_getevents and io_pgetevents do. `signal_mask` may be NULL. */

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
