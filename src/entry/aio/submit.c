/* io_submit: each iocb goes to the kernel at once, or is held. The call waits only to pay for one
 * that could not be held. */
#include "cache/accounting.h"
#include "cache/chunks.h"
#include "call/order.h"
#include "call/waiting.h"
#include "entry/aio/event.h"
#include "entry/aio/kernel.h"
#include "entry/aio/queue.h"
#include "entry/aio/reap.h"
#include "entry/aio/state.h"
#include "entry/step.h"
#include "os/clock.h"
#include "process/process.h"
#include "process/signals.h"
#include "process/user_memory.h"

#include <errno.h>

/* Requests that may go at once are gathered, so that the kernel still sees them as one batch. */
struct submitter {
    struct aio_context *context;
    struct aio_part *batch[AIO_BATCH];
    size_t batch_length;
    long accepted;
    long error; /* of the first iocb that was not accepted */
    int held_fd;
    bool lacks_helper;
    bool owes; /* for the latest iocb, as these two describe it */
    struct route route;
    struct step step;
    uintptr_t readable_page;
    uintptr_t writable_page;
};

static bool is_vectored(const struct iocb *iocb)
{
    return iocb->aio_lio_opcode == IO_CMD_PREADV || iocb->aio_lio_opcode == IO_CMD_PWRITEV;
}

static void discard(struct aio_context *context, struct aio_request *request)
{
    permit_cancel(&process.domain, &request->last_part.permit);
    aio_lock(&context->lock);
    aio_request_free(context, request);
    aio_unlock(&context->lock);
}

/* Returns false if the kernel refused one, which ends the call. */
static bool send_batch(struct submitter *submitter)
{
    struct aio_context *const context = submitter->context;
    const size_t length = submitter->batch_length;

    if (length == 0)
        return true;

    const long sent = aio_kernel_send(context, submitter->batch, length);
    const size_t taken = sent > 0 ? (size_t)sent : 0;

    aio_wake_reaper(context);
    for (size_t i = taken; i < length; i++)
        discard(context, submitter->batch[i]->request);
    submitter->batch_length = 0;
    submitter->accepted += (long)taken;
    if (taken < length)
        submitter->error = sent < 0 ? sent : -EAGAIN;
    return taken == length;
}

static bool describe_transfer(struct aio_request *request)
{
    const struct iocb *const iocb = &request->iocb;
    struct extent *const extent = &request->extent;

    request->short_vector[0] = (struct iovec){iocb->u.c.buf, iocb->u.c.nbytes};
    *extent = (struct extent){
        .segments = is_vectored(iocb) ? iocb->u.v.vec : request->short_vector,
        .count = is_vectored(iocb) ? iocb->u.c.nbytes : 1,
        .offset = iocb->u.c.offset,
        .flags = (int)iocb->aio_rw_flags,
        .is_async = true,
    };
    return extent->offset >= 0 &&
           (is_vectored(iocb) ? extent_measure_vector(extent) : extent_measure(extent)) &&
           extent->length != 0;
}

static enum aio_kind classify_request(struct aio_request *request)
{
    struct route *const route = &request->route;
    const short opcode = request->iocb.aio_lio_opcode;
    const enum operation operation = opcode == IO_CMD_PREAD || opcode == IO_CMD_PREADV ? OP_READ
                                     : opcode == IO_CMD_PWRITE || opcode == IO_CMD_PWRITEV
                                         ? OP_WRITE
                                         : OP_SYNC;

    request->extent.length = 0;
    if ((operation == OP_SYNC && opcode != IO_CMD_FSYNC && opcode != IO_CMD_FDSYNC) ||
        !classify_file(request->iocb.aio_fildes, route) ||
        (operation != OP_SYNC && !describe_transfer(request)) ||
        !classify_call(route, operation, request->extent.length))
        return AIO_UNSCHEDULED;
    return operation == OP_SYNC ? AIO_FLUSH : AIO_TRANSFER;
}

/* The program may reuse its vector as soon as io_submit returns. */
static bool copy_vector(struct aio_request *request)
{
    struct extent *const extent = &request->extent;

    if (!is_vectored(&request->iocb))
        return true;
    if (extent->count > AIO_SHORT_VECTOR) {
        struct iovec *const mapping = os_map(MAX_SEGMENTS * sizeof *mapping);

        if (mapping == NULL)
            return false;
        request->vector = mapping;
    }
    extent->segments =
        memcpy(request->vector, extent->segments, extent->count * sizeof *request->vector);
    request->iocb.u.v.vec = extent->segments;
    return true;
}

/* The kernel checks the privilege for the real-time class when it gets the request. */
static bool needs_privilege(const struct iocb *iocb)
{
    const int class_shift = 13;
    const int real_time = 1;

    return (iocb->u.c.flags & IOCB_HAS_PRIORITY) &&
           (uint16_t)iocb->aio_reqprio >> class_shift == real_time;
}

/* Whatever the kernel does or decides inside io_submit must reach it in this call. */
static bool may_hold(struct aio_context *context, struct aio_request *request)
{
    const struct route *const route = &request->route;
    const struct extent *const extent = &request->extent;
    struct stat status;

    if (!route_has(route, FD_DIRECT) || extent_appends(extent, route) ||
        needs_privilege(&request->iocb))
        return false;
    request->identity = route->entry->identity;
    route->entry->pins++;
    request->is_pinned = true;
    if (route->entry->closers != 0 || !route_is_current(route, &status))
        return false;
    request->file_size = S_ISREG(status.st_mode) ? (uint64_t)status.st_size : END_OF_FILE;
    return aio_kernel_would_accept(context, &request->iocb, route->dir) &&
           extent_is_in_user_space(extent) && !extent_passes_size_limit(extent, route) &&
           copy_vector(request);
}

static bool has_queue(struct aio_context *context, const struct aio_request *request)
{
    if (context->held == 0)
        return false;
    aio_lock(&context->lock);

    const bool found = aio_queue_for(context, request) != NULL;

    aio_unlock(&context->lock);
    return found;
}

enum verdict {
    SEND_NOW,
    SEND_AND_PAY_AFTERWARDS,
    HOLD_QUEUED,
    HOLD_UNCUT,
};

static enum verdict schedule_flush(struct aio_request *request)
{
    struct permit *const permit = &request->last_part.permit;

    order_before_fd(request->route.fd, USES_SIZE);
    permit_init(permit, route_demand(&request->route, (struct ticket){.ops = 1}));
    if (!permit_try(&process.domain, permit, request->arrived))
        permit_force(&process.domain, permit);
    return SEND_NOW;
}

static enum verdict schedule_transfer(struct aio_context *context, struct aio_request *request,
                                      bool is_sound)
{
    const struct route *const route = &request->route;
    struct permit *const permit = &request->last_part.permit;
    struct extent *const extent = &request->extent;

    if (!route_reaches_disk(route))
        return SEND_AND_PAY_AFTERWARDS;
    request->part_size = split_choose_size(extent, route);
    permit_init(permit, route_demand(route, (struct ticket){
                                                (uint32_t)(extent->length - extent->past_eof), 1}));

    const bool is_next = request->part_size == NO_SPLIT && !has_queue(context, request);

    if (is_next && permit_try(&process.domain, permit, request->arrived))
        return SEND_NOW;
    if (!is_sound || !may_hold(context, request))
        return SEND_AND_PAY_AFTERWARDS;
    if (!is_next) {
        request->uncut = splitter_over(extent);
        return HOLD_UNCUT;
    }

    const struct waiter waiter = {.queue = waiting_thread_queue(&permit->demand),
                                  .channel = context->channel};

    return permit_queue(&process.domain, permit, &waiter) == PERMIT_GRANTED ? SEND_NOW
                                                                            : HOLD_QUEUED;
}

static struct aio_request *accept_iocb(struct submitter *submitter, struct iocb *iocb)
{
    struct aio_context *const context = submitter->context;

    aio_lock(&context->lock);

    struct aio_request *const request = context->is_dead ? NULL : aio_request_new(context);

    if (request == NULL) {
        submitter->error = context->is_dead ? -EINVAL : -EAGAIN;
    } else {
        memcpy(&request->iocb, iocb, sizeof *iocb);
        iocb->key = 0;
        request->user_iocb = iocb;
        request->user_data = request->iocb.data;
        context->polls += request->iocb.aio_lio_opcode == IO_CMD_POLL;
        request->kind = request->iocb.aio_lio_opcode == IO_CMD_POLL ? AIO_POLL : AIO_UNSCHEDULED;
        context->submissions++;
        if (request->iocb.u.c.flags & IOCB_HAS_EVENTFD)
            context->callers_reap = false;
        submitter->lacks_helper |= !aio_ensure_helper(context);
    }
    aio_unlock(&context->lock);
    return request;
}

/* Alone, so that the thread's counters tell what it did to the page cache. */
static bool send_and_owe(struct submitter *submitter, struct aio_request *request)
{
    struct aio_context *const context = submitter->context;
    const bool is_buffered = !route_reaches_disk(&request->route);
    const uint32_t serial = request->serial;

    submitter->route = request->route;
    submitter->step = (struct step){
        .length = request->extent.length,
        .offset = request->extent.offset,
        .may_wait = !(request->extent.flags & RWF_NOWAIT),
        .began = is_buffered ? accounting_before(&request->route) : 0,
    };
    permit_init(&request->last_part.permit, route_demand(&request->route, (struct ticket){0}));
    permit_waive(&process.domain, &request->last_part.permit, request->arrived);
    submitter->batch[submitter->batch_length++] = &request->last_part;
    submitter->owes = send_batch(submitter);
    if (submitter->owes && !route_has(&submitter->route, FD_DIRECT))
        aio_await_event(context, request, serial);
    return submitter->owes;
}

static void pay(const struct submitter *submitter, uint32_t interruptions)
{
    const struct route *const route = &submitter->route;
    const struct step *const step = &submitter->step;
    struct call call;

    call_begin_committed(&call, route);
    call.interruptions = interruptions;
    if (route_reaches_disk(route))
        step_pay_for_sent(&call, step);
    else if (step_after(&call, step, step->length) && route->dir == DIR_READ && step->may_wait &&
             route_class_has(route, CLASS_YIELDS))
        chunks_await(&call, step->length);
    route_count_wait(route, call.outcome.queue_time);
    call_end(&call);
}

static bool submit_one(struct submitter *submitter, struct iocb *const *pointer)
{
    struct iocb *const iocb =
        user_can_use(pointer, sizeof(void *), false, &submitter->readable_page) ? *pointer : NULL;

    if (iocb == NULL || !user_can_use(iocb, sizeof *iocb, true, &submitter->writable_page)) {
        submitter->error = -EFAULT;
        return false;
    }

    struct aio_request *const request = accept_iocb(submitter, iocb);
    enum verdict verdict = SEND_NOW;

    if (request == NULL)
        return false;
    request->last_part = (struct aio_part){.request = request, .is_whole = true, .is_last = true};
    if (request->kind != AIO_POLL)
        atomic_store_explicit(&request->kind, classify_request(request), memory_order_relaxed);

    const bool is_sound = !(request->iocb.u.c.flags & IOCB_HAS_EVENTFD) ||
                          aio_notice_take_over(submitter->context, request);

    if (request->kind == AIO_TRANSFER || request->kind == AIO_FLUSH) {
        request->arrived = os_now();
        verdict = request->kind == AIO_FLUSH
                      ? schedule_flush(request)
                      : schedule_transfer(submitter->context, request, is_sound);
    }

    const bool is_held = verdict == HOLD_QUEUED || verdict == HOLD_UNCUT;

    if (request->kind == AIO_TRANSFER && holders_hold_anything())
        order_before_transfer(&request->route, &request->extent,
                              is_held ? submitter->context : NULL);
    /* A batch stops at its first bad iocb, so those before this one must be accepted first. */
    if (verdict != SEND_NOW && !send_batch(submitter)) {
        discard(submitter->context, request);
        return false;
    }
    if (is_held) {
        submitter->held_fd = request->route.fd;
        submitter->accepted++;
        aio_lock(&submitter->context->lock);
        aio_hold(submitter->context, request, verdict == HOLD_QUEUED ? &request->last_part : NULL);
        aio_unlock(&submitter->context->lock);
        return true;
    }
    /* This call is still in progress, so the number is the program's to keep open. */
    if (request->is_pinned)
        fd_unpin(request->route.entry);
    request->is_pinned = false;
    if (verdict == SEND_AND_PAY_AFTERWARDS)
        return send_and_owe(submitter, request);
    submitter->batch[submitter->batch_length++] = &request->last_part;
    return submitter->batch_length < AIO_BATCH || send_batch(submitter);
}

/* Ends a use of the context. */
static void finish(struct submitter *submitter)
{
    struct aio_context *const context = submitter->context;

    send_batch(submitter);
    if (submitter->held_fd != NO_FD) {
        aio_dispatch(context, NULL);
        /* A reaper that went in while nothing was held does not watch for grants. */
        if (context->held != 0 && context->reaper_place == REAPER_IN_KERNEL)
            aio_kernel_interrupt(context, submitter->held_fd);
    }
    if (submitter->lacks_helper)
        aio_drain(context, true);
    aio_release(context);
}

long aio_submit(struct aio_context *context, long count, struct iocb *const *iocbs)
{
    const int saved_errno = errno;
    const uint32_t interruptions = signals_interruptions;
    io_context_t id = (io_context_t)context->ring;
    struct submitter submitter;

    submitter.batch_length = 0;
    submitter.accepted = 0;
    submitter.error = count < 0 ? -EINVAL : count > 0 && aio_thread_is_inside() ? -EAGAIN : 0;
    /* Signals must not be deferred while it waits, so it lets go of the context to pay. */
    for (long i = 0; context != NULL;) {
        submitter.context = context;
        submitter.held_fd = NO_FD;
        submitter.lacks_helper = submitter.owes = false;
        submitter.readable_page = submitter.writable_page = 0;
        while (i < count && submitter.error == 0 && !submitter.owes &&
               submit_one(&submitter, &iocbs[i]))
            i++;
        finish(&submitter);
        if (submitter.owes)
            pay(&submitter, interruptions);
        context = submitter.owes && i < count ? aio_acquire(id) : NULL;
    }
    errno = saved_errno;
    return submitter.accepted > 0 ? submitter.accepted : submitter.error;
}
