#include "entry/aio/kernel.h"

#include "cache/accounting.h"
#include "process/next.h"

#include "os/clock.h"
#include "process/signals.h"
#include <errno.h>
#include <poll.h>

DECLARE_NEXT_VERSION(int, io_submit, (io_context_t, long, struct iocb **), "LIBAIO_0.1");

static struct iocb *iocb_for(struct aio_part *part, struct iocb *scratch)
{
    struct aio_request *const request = part->request;
    const bool reads = request->route.dir == DIR_READ;

    /* io_cancel finds a request by the address that it was submitted from. */
    if (part->is_whole) {
        request->iocb.data = part;
        return &request->iocb;
    }
    *scratch = request->iocb;
    scratch->data = part;
    scratch->u.c.offset += (long long)part->start;
    if (part->span.segments != NULL) {
        scratch->aio_lio_opcode = reads ? IO_CMD_PREADV : IO_CMD_PWRITEV;
        scratch->u.v.vec = part->span.segments;
        scratch->u.c.nbytes = part->span.count;
    } else {
        scratch->aio_lio_opcode = reads ? IO_CMD_PREAD : IO_CMD_PWRITE;
        scratch->u.c.buf = part->span.chunk.iov_base;
        scratch->u.c.nbytes = part->span.chunk.iov_len;
    }
    return scratch;
}

long aio_kernel_send(struct aio_context *context, struct aio_part *const *parts, size_t count)
{
    struct iocb scratch[AIO_BATCH];
    struct iocb *iocbs[AIO_BATCH];

    for (size_t i = 0; i < count; i++) {
        const struct aio_request *const request = parts[i]->request;

        iocbs[i] = iocb_for(parts[i], &scratch[i]);
        if (request->kind == AIO_TRANSFER && route_reaches_disk(&request->route))
            accounting_excuse(&request->route,
                              parts[i]->is_whole ? request->extent.length : parts[i]->span.length);
    }

    /* Counted first, since an event can be reaped before io_submit returns. */
    context->in_kernel += (uint32_t)count;

    const long sent = NEXT(io_submit)(context->real, (long)count, iocbs);

    if (sent != (long)count)
        context->in_kernel -= (uint32_t)(count - (sent > 0 ? (size_t)sent : 0));
    return sent;
}

/* The kernel checks everything else about an iocb before it reads the vector, so with a vector that
 * cannot be read, EFAULT means that the rest is good. Nothing moves, and no event comes. */
bool aio_kernel_would_accept(struct aio_context *context, const struct iocb *iocb,
                             enum direction dir)
{
    struct iocb trial = *iocb;
    struct iocb *pointer = &trial;

    trial.data = NULL;
    trial.aio_lio_opcode = dir == DIR_READ ? IO_CMD_PREADV : IO_CMD_PWRITEV;
    memset(&trial.u.c.buf, 0xff, sizeof trial.u.c.buf);
    trial.u.c.nbytes = 1;
    return os_syscall(SYS_io_submit, (long)context->real, 1, (long)&pointer) == -EFAULT;
}

/* Polling a file completes at once, with an event whose `data` is NULL. */
void aio_kernel_interrupt(struct aio_context *context, int fd)
{
    struct iocb nothing = {
        .aio_lio_opcode = IO_CMD_POLL, .aio_fildes = fd, .u.poll.events = POLLIN | POLLOUT};

    os_syscall(SYS_io_submit, (long)context->real, 1, (long)&(struct iocb *){&nothing});
}

/* A system call that sets the program's mask while it waits. */
static long wait_with_mask(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    const unsigned paused = signals_set_deferring(0);
    const long result = os_syscall_array(number, arguments);

    signals_set_deferring(paused);
    return result;
}

int aio_admit_signals(const sigset_t *signal_mask)
{
    struct timespec no_wait = {0};

    if (signal_mask == NULL)
        return 0;
    const long result = wait_with_mask(
        SYS_ppoll,
        (const long[SYSCALL_ARGUMENTS]){0, 0, (long)&no_wait, (long)signal_mask, KERNEL_MASK_SIZE});

    return result == -EINTR ? -EINTR : 0;
}

int aio_wait_on_word(_Atomic uint32_t *word, uint32_t seen, uint64_t deadline,
                     const sigset_t *signal_mask)
{
    /* The kernel would set a timer even for a deadline that has passed. */
    if (deadline == 0)
        return aio_admit_signals(signal_mask);
    if (signal_mask != NULL)
        deadline = min_u64(deadline, os_now() + RECHECK_INTERVAL);
    if (os_futex_wait_until(word, seen, signals_timeout(os_deadline(deadline))) == -EINTR)
        return -EINTR;
    return aio_admit_signals(signal_mask);
}

/* For a program whose filter leaves it only the ring to read. */
__attribute__((no_sanitize("thread"))) static long
poll_real_ring(struct aio_context *context, struct io_event *events, uint64_t duration)
{
    struct aio_ring *const ring = (struct aio_ring *)context->real;
    long count = 0;

    /* The lock keeps io_destroy from unmapping it. */
    aio_lock(&context->lock);
    for (; !context->is_dead && count < AIO_BATCH && ring->head != ring->tail; count++) {
        events[count] = ring->events[ring->head];
        ring->head = (ring->head + 1) % ring->size;
    }
    aio_unlock(&context->lock);
    if (count == 0)
        os_sleep(min_u64(duration, RECHECK_INTERVAL));
    return count;
}

long aio_wait_in_kernel(struct aio_context *context, struct io_event *events, uint64_t duration,
                        const sigset_t *signal_mask)
{
    const struct {
        const sigset_t *mask;
        size_t size;
    } mask_argument = {signal_mask, KERNEL_MASK_SIZE};
    const long arguments[SYSCALL_ARGUMENTS] = {(long)context->real,
                                               1,
                                               AIO_BATCH,
                                               (long)events,
                                               (long)signals_timeout(os_timespec(duration)),
                                               (long)&mask_argument};

    const long count = signal_mask != NULL ? wait_with_mask(SYS_io_pgetevents, arguments)
                                           : os_syscall_array(SYS_io_getevents, arguments);

    return count == -ENOSYS ? poll_real_ring(context, events, duration) : count;
}
