#include "entry/aio/kernel.h"

#include "cache/accounting.h"
#include "process/next.h"

#include <errno.h>
#include <poll.h>

DECLARE_NEXT_VERSION(int, io_submit, (io_context_t, long, struct iocb **), "LIBAIO_0.1");
DECLARE_NEXT_VERSION(int, io_cancel, (io_context_t, struct iocb *, struct io_event *),
                     "LIBAIO_0.4");
DECLARE_NEXT_VERSION(int, io_destroy, (io_context_t), "LIBAIO_0.4");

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
 * cannot be read, EFAULT means that the rest is good. Nothing is transferred, and no event comes.
 */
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

/* Polling a file completes at once, with an event whose `data` is NULL. Before Linux 4.18 an empty
 * read or write does instead. */
void aio_kernel_interrupt(struct aio_context *context, int fd)
{
    static const short opcodes[] = {IO_CMD_POLL, IO_CMD_PREAD, IO_CMD_PWRITE};

    for (size_t i = 0; i < ARRAY_LENGTH(opcodes); i++) {
        struct iocb nothing = {.aio_lio_opcode = opcodes[i], .aio_fildes = fd};
        struct iocb *pointer = &nothing;

        if (opcodes[i] == IO_CMD_POLL)
            nothing.u.poll.events = POLLIN | POLLOUT;
        if (os_syscall(SYS_io_submit, (long)context->real, 1, (long)&pointer) == 1)
            return;
    }
}

long aio_kernel_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event)
{
    return NEXT(io_cancel)(context->real, iocb, event);
}

long aio_kernel_destroy(struct aio_context *context)
{
    return NEXT(io_destroy)(context->real);
}
