#include "entry/blocking/posix_aio.h"

#include "call/split.h"
#include "entry/submission.h"

#include <fcntl.h>

void posix_aio_before(const struct aiocb *request, int opcode)
{
    const uint64_t length = min_u64(request->aio_nbytes, MAX_TRANSFER);
    struct route route;

    if ((opcode == LIO_READ || opcode == LIO_WRITE) && length != 0 && request->aio_offset >= 0 &&
        classify(request->aio_fildes, opcode == LIO_READ ? OP_READ : OP_WRITE, length, &route))
        submission_pay(&route, request->aio_offset, length);
}

void posix_aio_before_flush(const struct aiocb *request, int kind)
{
    struct route route;

    if ((kind == O_SYNC || kind == O_DSYNC) && classify(request->aio_fildes, OP_SYNC, 0, &route))
        submission_pay_flush(&route);
}

void posix_aio_after(const struct aiocb *request, ssize_t result)
{
    struct route route;

    /* libc has put the opcode there, however the request was submitted. */
    if (result > 0 && request->aio_lio_opcode == LIO_WRITE &&
        classify(request->aio_fildes, OP_WRITE, request->aio_nbytes, &route))
        submission_note_written(&route, request->aio_offset, (uint64_t)result);
}
