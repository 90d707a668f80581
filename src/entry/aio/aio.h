/* Native AIO. io_submit must not wait, so a request that cannot go yet is held: we keep a copy,
 * report it as accepted, and send it when it is granted.
 *
 * The id that io_setup returns is the address of a ring of events, which programs may read without
 * a system call. So the program gets a ring of ours, laid out as the kernel's, with a real context
 * behind it. We submit copies of the iocbs to that, reap it, and post one event for each of the
 * program's iocbs. Before a request is held, the kernel checks it in a dry run, so that whatever
 * would fail in io_submit still does.
 *
 * Example: under wbps=6400K and max_request=64K, a program submits one write of 256 KiB. It is cut
 * into 4 parts, each with its own permit, and io_submit returns 1 at once.
 * The default burst of 20 ms lets three go now, and the last goes at 10 ms. When all four have
 * completed, the ring gets one event with res = 262144. Had the third written only 4096 bytes, res
 * would be 135168: the bytes up to the first gap.
 *
 * Only direct I/O is held. The kernel does buffered I/O inside io_submit, and a program can see
 * that in countless ways. Such a request goes at once, and io_submit pays for it before it returns.
 *
 * Somebody must send the later parts and reap. A thread in io_getevents does so itself, which saves
 * a hand-over. A helper thread takes over when the program reads the ring, uses an eventfd, or
 * stays away for 2 to 12 ms.
 *
 * Results are as libaio's: a count or -errno, with errno left alone. */
#ifndef RWSCHED_ENTRY_AIO_AIO_H
#define RWSCHED_ENTRY_AIO_AIO_H

#include "process/holders.h"

#include <libaio.h>
#include <signal.h>
#include <stdbool.h>

struct aio_context;

long aio_setup(unsigned events, io_context_t *id);

/* The context, or NULL if `id` is not ours. Pass it to exactly one of the four functions below.
 * Signal handlers are deferred until that returns. */
struct aio_context *aio_acquire(io_context_t id);

long aio_submit(struct aio_context *context, long count, struct iocb *const *iocbs);
long aio_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event);
long aio_destroy(struct aio_context *context);

struct aio_wait {
    long at_least;
    long at_most;
    struct io_event *events;
    const struct timespec *timeout;
    const sigset_t *signal_mask;
};

long aio_get_events(struct aio_context *context, const struct aio_wait *wait);

void aio_contexts_after_fork(void);

extern const struct holder aio_holder;

#endif
