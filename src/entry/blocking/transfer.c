/* read, write and all their kin. */
#include "cache/readahead.h"
#include "cache/writeback.h"
#include "call/order.h"
#include "entry/blocking/blocking.h"
#include "entry/step.h"
#include "os/clock.h"
#include "process/signals.h"

#include <errno.h>
#include <unistd.h>

DECLARE_NEXT(ssize_t, pread64, (int, void *, size_t, off_t));
DECLARE_NEXT(ssize_t, pwrite64, (int, const void *, size_t, off_t));
DECLARE_NEXT(ssize_t, preadv64, (int, const struct iovec *, int, off_t));
DECLARE_NEXT(ssize_t, pwritev64, (int, const struct iovec *, int, off_t));
DECLARE_NEXT(ssize_t, preadv64v2, (int, const struct iovec *, int, off_t, int));
DECLARE_NEXT(ssize_t, pwritev64v2, (int, const struct iovec *, int, off_t, int));

/* The system call takes the offset in two words. */
static inline ssize_t forward(const struct transfer *transfer)
{
    const struct iovec *const segments = transfer->segments;
    const bool is_vector = transfer->form >= FORM_VECTOR;

    return next_call(&(struct next_call){
        transfer->next,
        transfer->system_call,
        {transfer->fd, is_vector ? (long)segments : (long)segments->iov_base,
         is_vector ? transfer->count : (long)segments->iov_len, transfer->offset,
         transfer->system_call != NULL ? 0 : transfer->flags, transfer->flags}});
}

/* Through libc, not straight to the kernel, so that a library loaded after ours sees parts too. */
static ssize_t forward_part(const struct transfer *whole, const struct part *part, int64_t offset)
{
    const struct iovec *const segments = part->segments != NULL ? part->segments : &part->chunk;
    const bool reads = whole->operation == OP_READ;

    if (whole->flags != 0)
        return (reads ? NEXT(preadv64v2) : NEXT(pwritev64v2))(whole->fd, segments, (int)part->count,
                                                              offset, whole->flags);
    if (part->segments != NULL)
        return (reads ? NEXT(preadv64) : NEXT(pwritev64))(whole->fd, segments, (int)part->count,
                                                          offset);
    return reads ? NEXT(pread64)(whole->fd, segments->iov_base, segments->iov_len, offset)
                 : NEXT(pwrite64)(whole->fd, segments->iov_base, segments->iov_len, offset);
}

/* Returns false for a call that the kernel will refuse, or that moves nothing. */
static inline bool describe(const struct transfer *transfer, struct extent *extent)
{
    const enum transfer_form form = transfer->form;
    const bool has_offset = form != FORM_BUFFER && form != FORM_VECTOR;

    *extent = (struct extent){
        .segments = transfer->segments,
        .count = (size_t)transfer->count,
        .offset = has_offset ? transfer->offset : SHARED_OFFSET,
        .flags = transfer->flags,
    };
    if (has_offset && transfer->offset < 0 && form != FORM_VECTOR_AT_FLAGS)
        return false;
    return (form >= FORM_VECTOR ? extent_measure_vector(extent) : extent_measure(extent)) &&
           extent->length != 0;
}

/* A close from another thread waits for us, but not for ever. One from this thread's own signal
 * handler is as if the signal had come just before the call. */
static bool must_fail(const struct call *call)
{
    if (!call_lost_descriptor(call))
        return false;
    errno = EBADF;
    return true;
}

static ssize_t run_whole(const struct transfer *transfer, struct call *call, struct step *step)
{
    step_before(call, step);

    const ssize_t result = must_fail(call) ? -1 : forward(transfer);

    call_unpin(call);
    step_after(call, step, result > 0 ? (uint64_t)result : 0);
    return result;
}

/* A long call may outlast the conditions that its first part was sized for. */
static uint64_t next_part_size(const struct call *call, const struct splitter *splitter,
                               uint64_t first_size)
{
    if (call_is_urgent(call))
        return NO_SPLIT;
    return call->outcome.parts == 0 ? first_size
                                    : split_evenly(splitter->remaining - splitter->past_eof,
                                                   split_wanted_size(&call->route));
}

/* The kernel lets nobody else use the file offset during a read. We cannot lock it, so we move it
 * past the whole request in one atomic step, and send the parts by position. */
struct claim {
    const struct call *call;
    uint64_t unused; /* bytes by which the offset has moved and that are not yet transferred */
};

static int64_t claim_offset(struct claim *claim, uint64_t length)
{
    const long end = os_syscall(SYS_lseek, claim->call->route.fd, (long)length, SEEK_CUR);

    claim->unused = end >= 0 ? length : 0;
    return end >= 0 ? end - (long)length : SHARED_OFFSET;
}

static void give_back(void *argument)
{
    const struct claim *const claim = argument;

    if (claim->unused != 0 && !claim->call->was_given_up && !call_lost_descriptor(claim->call))
        os_syscall(SYS_lseek, claim->call->route.fd, -(long)claim->unused, SEEK_CUR);
}

/* A signal handler that has closed the descriptor finds the call not yet begun, or cut short. */
static ssize_t send_parts(const struct transfer *transfer, struct claim *claim, struct call *call,
                          struct step *step, const struct extent *extent, uint64_t part_size)
{
    struct splitter splitter = splitter_over(extent);
    ssize_t result = 0;

    for (bool is_whole = true; is_whole && splitter.remaining != 0;) {
        const bool is_first = call->outcome.bytes == 0;
        const struct part part =
            splitter_next(&splitter, next_part_size(call, &splitter, part_size));

        step->length = part.length - part.past_eof;
        step_before(call, step);
        if (is_first) {
            pthread_testcancel();
            call_disable_cancel(call);
        }
        if (must_fail(call) || (call->was_given_up && !is_first)) {
            result = -1;
        } else {
            if (step->offset == SHARED_OFFSET && !call->was_given_up)
                step->offset = claim_offset(claim, extent->length);

            const bool is_last = call->was_given_up || step->offset == SHARED_OFFSET;

            splitter.remaining *= !is_last;
            result = is_first && is_last ? forward(transfer)
                                         : forward_part(transfer, &part, step->offset);
        }

        const uint64_t moved = result > 0 ? (uint64_t)result : 0;

        step_after(call, step, moved);
        step->offset += (int64_t)moved;
        is_whole = result == (ssize_t)step->length;
    }
    return result < 0 && (call->outcome.bytes == 0 || split_error_fails_whole(&call->route, errno))
               ? -1
               : (ssize_t)call->outcome.bytes;
}

static ssize_t run_in_parts(const struct transfer *transfer, struct call *call, struct step step,
                            const struct extent *extent, uint64_t part_size)
{
    const int saved_errno = errno;
    struct claim claim = {.call = call};
    unwind_guard guard;

    call_pin(call);
    unwind_push(&guard, give_back, &claim);

    ssize_t result = send_parts(transfer, &claim, call, &step, extent, part_size);
    const uint64_t moved = call->outcome.bytes;

    if (call->outcome.parts > 1 && !call->was_given_up && !call_lost_descriptor(call) &&
        split_was_overtaken(extent, transfer->fd)) {
        const struct part whole = {extent->count > 1 ? extent->segments : NULL, extent->count,
                                   extent->segments[0], extent->length, 0};

        step.offset -= (int64_t)moved;
        step.length = extent->length;
        call->outcome.bytes = 0;
        step_before(call, &step);
        result = must_fail(call) ? -1 : forward_part(transfer, &whole, step.offset);
        step_after(call, &step, result > 0 ? (uint64_t)result : 0);
    }
    claim.unused = subtract_or_zero(claim.unused, result > 0 ? (uint64_t)result : 0);
    unwind_pop(&guard, true);
    if (result >= 0)
        errno = saved_errno;
    return result;
}

static ssize_t run_routed(const struct transfer *transfer, const struct route *route,
                          struct extent *extent)
{
    struct call call;

    if (holders_hold_anything())
        order_before_transfer(route, extent, NULL);

    const bool is_prepaid = route_reaches_disk(route) ||
                            (route->dir == DIR_WRITE && (extent->flags & (RWF_SYNC | RWF_DSYNC)));
    const uint64_t part_size = split_choose_size(extent, route);
    struct step step = {
        .length = extent->length - extent->past_eof,
        .offset = extent->offset,
        .is_prepaid = is_prepaid,
        .may_wait = is_prepaid || !(extent->flags & RWF_NOWAIT),
    };

    call_begin(&call, route);

    const ssize_t result = part_size == NO_SPLIT
                               ? run_whole(transfer, &call, &step)
                               : run_in_parts(transfer, &call, step, extent, part_size);

    if (result >= 0) {
        route_count(route, &call.outcome, is_prepaid);
        route_time(route, &call.outcome, is_prepaid);
    }
    call_end(&call);
    return result;
}

static inline bool find_route(const struct transfer *transfer, struct route *route,
                              struct extent *extent)
{
    return classify_file(transfer->fd, route) && describe(transfer, extent) &&
           classify_call(route, transfer->operation, extent->length);
}

ssize_t transfer_run(const struct transfer *transfer)
{
    struct route route;
    struct extent extent;

    return find_route(transfer, &route, &extent) ? run_routed(transfer, &route, &extent)
                                                 : forward(transfer);
}

/* A small buffered call, which the kernel most likely serves in a microsecond or two. */
static inline bool is_likely_quick(const struct route *route, const struct extent *extent)
{
    return !route_reaches_disk(route) && extent->length <= MIN_PART && !holders_hold_anything() &&
           (route->dir == DIR_WRITE || !readahead_applies(route, extent->offset, extent->length));
}

/* Inlined, so that each direction has its own code with no frame in between. */
__attribute__((always_inline)) static inline ssize_t run_buffer(const struct transfer *transfer)
{
    struct route route;
    struct extent extent;

    if (!find_route(transfer, &route, &extent))
        return forward(transfer);
    if (!is_likely_quick(&route, &extent))
        return run_routed(transfer, &route, &extent);

    const uint64_t began = quick_now();

    if (!accounting_is_metering(&route, began))
        return run_routed(transfer, &route, &extent);

    const uint32_t interruptions = signals_interruptions;
    const ssize_t result = forward(transfer);
    const uint64_t ended = quick_now();
    const struct buffered_io io = {(uint64_t)result, extent.offset, subtract_or_zero(ended, began),
                                   false};

    if (result < 0)
        return result;
    if (!accounting_count_quick(&route, &io, ended))
        step_pay_and_count(
            &route,
            &(struct step){
                .offset = extent.offset, .may_wait = true, .began = began, .ended = ended},
            io.bytes, interruptions);
    else if (writeback_applies(&route))
        writeback_after_quick(&route, &io, interruptions);
    return result;
}

HOT ssize_t transfer_read(int fd, void *buffer, size_t size, off_t offset, any_function *next,
                          enum transfer_form form)
{
    return run_buffer(&(struct transfer){next, form, OP_READ, fd, 1, &(struct iovec){buffer, size},
                                         offset, 0, NULL});
}

HOT ssize_t transfer_write(int fd, void *buffer, size_t size, off_t offset, any_function *next,
                           enum transfer_form form)
{
    return run_buffer(&(struct transfer){next, form, OP_WRITE, fd, 1, &(struct iovec){buffer, size},
                                         offset, 0, NULL});
}
