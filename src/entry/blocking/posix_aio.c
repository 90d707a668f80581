#include "entry/blocking/posix_aio.h"

#include "call/split.h"
#include "entry/submission.h"

static bool find_route(const struct aiocb *request, enum operation operation, uint64_t size,
                       struct route *route)
{
    return classify_file(request->aio_fildes, route) && classify_call(route, operation, size);
}

void posix_aio_before(const struct aiocb *request, int opcode)
{
    const uint64_t length = min_u64(request->aio_nbytes, MAX_TRANSFER);
    struct route route;

    if ((opcode == LIO_READ || opcode == LIO_WRITE) && length != 0 && request->aio_offset >= 0 &&
        find_route(request, opcode == LIO_READ ? OP_READ : OP_WRITE, length, &route))
        submission_pay(&route, request->aio_offset, length);
}

void posix_aio_before_flush(const struct aiocb *request)
{
    struct route route;

    if (find_route(request, OP_SYNC, 0, &route))
        submission_pay_flush(&route);
}

void posix_aio_after(const struct aiocb *request, ssize_t result)
{
    struct route route;

    /* libc has put the opcode there, however the request was submitted. */
    if (result > 0 && request->aio_lio_opcode == LIO_WRITE &&
        find_route(request, OP_WRITE, request->aio_nbytes, &route))
        submission_note_written(&route, request->aio_offset, (uint64_t)result);
}
