#include "entry/submission.h"

#include "cache/chunks.h"
#include "cache/writeback.h"
#include "call/order.h"
#include "call/split.h"
#include "entry/step.h"
#include "process/process.h"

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

/* Our advice leaves the kernel nothing to start its own readahead from. */
#define LEAD (256 * KIB)

bool submission_is_paced(const struct route *route)
{
    return route->class_id != CLASS_BYPASS &&
           (route_is_paced(route) || device_has_model(device_at(process_scheduler(), route->lane)));
}

static void pay(struct call *call, struct ticket ticket)
{
    call_pay(call, demand_as_debt(route_demand(&call->route, ticket)));
}

/* Whichever thread reads it then finds it in the page cache, and we have seen what it cost. */
static void fetch(struct call *call, int64_t offset, uint64_t length)
{
    struct fd_entry *const entry = call->route.entry;
    const uint64_t start =
        (uint64_t)(offset != SHARED_OFFSET ? offset
                                           : os_syscall(SYS_lseek, call->route.fd, 0, SEEK_CUR));
    const uint64_t end = start + length;
    const bool continues = start != 0 && start == entry->read_end;
    const uint64_t from = continues ? max_u64(start, entry->fetched_end) : start;
    const uint64_t to = continues ? (end / LEAD + 2) * LEAD : end;

    entry->read_end = end;
    entry->fetched_end = max_u64(from, to);
    if (from < to)
        step_fetch(call, from, to - from);
}

void submission_pay(const struct route *route, int64_t offset, uint64_t length)
{
    const bool is_cached_read =
        route->dir == DIR_READ && route_has(route, FD_COUNTED) && !route_has(route, FD_DIRECT);
    const struct ticket whole = {(uint32_t)length, 1};
    struct call call;

    order_before_any_transfer(route);
    call_begin_committed(&call, route);
    if (is_cached_read && route->fd != NO_DESCRIPTOR && submission_is_paced(route)) {
        fetch(&call, offset, length);
        if (route_class_has(route, CLASS_CHARGES_HITS))
            pay(&call, whole);
    } else {
        if (!is_cached_read || submission_is_paced(route))
            pay(&call, whole);
        if (route_class_has(route, CLASS_FLOODS_YIELD) &&
            (route_reaches_disk(route) || is_cached_read))
            chunks_await(&call, length);
        if (!route_reaches_disk(route) && route->dir == DIR_WRITE)
            route_count_disk_bytes(route, length);
        accounting_excuse(route, length);
    }
    call.outcome.bytes = length;
    route_count(route, &call.outcome, route_reaches_disk(route));
    route_tally(route, TALLY_AIO, length);
    route_cannot_time(route);
    call_end(&call);
}

void submission_pay_flush(const struct route *route)
{
    struct call call;

    call_begin_committed(&call, route);
    if (route->fd != NO_DESCRIPTOR)
        writeback_before_flush(&call);
    pay(&call, (struct ticket){.ops = 1});
    route_tally(route, TALLY_FLUSH, 0);
    call_end(&call);
}

void submission_note_written(const struct route *route, int64_t offset, uint64_t bytes)
{
    struct call call;

    if (!writeback_applies(route) || route_reaches_disk(route))
        return;
    call_begin_committed(&call, route);
    writeback_after(route, &call, &(struct buffered_io){.bytes = bytes, .offset = offset});
    call_end(&call);
}
