#include "entry/aio/queue.h"

#include "call/waiting.h"
#include "entry/aio/kernel.h"
#include "os/clock.h"
#include "process/process.h"
#include "process/signals.h"

#include <assert.h>
#include <errno.h>
#include <utlist.h>

enum {
    /* Enough that a class keeps its place among the others while its thread is busy elsewhere. */
    PERMITS_PER_QUEUE = 32,
};

struct aio_queue *aio_queue_for(struct aio_context *context, const struct aio_request *request)
{
    struct aio_queue *queue = context->queues;

    while (queue != NULL && (queue->key != route_key(&request->route) ||
                             !pthread_equal(queue->thread, request->thread)))
        queue = queue->next;
    return queue;
}

static void append_part(struct aio_queue *queue, struct aio_part *part)
{
    DL_APPEND(queue->parts, part);
    queue->part_count++;
}

static void unlink_part(struct aio_queue *queue, struct aio_part *part)
{
    DL_DELETE(queue->parts, part); /* NOLINT(clang-analyzer-core.NullDereference): it is listed */
    queue->part_count--;
}

static void drop_if_empty(struct aio_context *context, struct aio_queue *queue)
{
    if (queue->parts == NULL && queue->requests == NULL) {
        LL_DELETE(context->queues, queue);
        pool_return(&context->queue_pool, queue);
    }
}

void aio_hold(struct aio_context *context, struct aio_request *request, struct aio_part *first)
{
    const struct demand demand = route_demand(&request->route, (struct ticket){0});
    struct aio_queue *queue = aio_queue_for(context, request);

    if (queue == NULL) {
        /* There are as many queues as requests, and none is kept empty. */
        queue = pool_take(&context->queue_pool, sizeof *queue);
        *queue = (struct aio_queue){.thread = request->thread,
                                    .key = demand_key(&demand),
                                    .turn = *waiting_thread_queue(&demand)};
        LL_PREPEND(context->queues, queue);
    }
    if (context->held++ == 0)
        context->interruptions = signals_interruptions;
    request->is_held = true;
    holders_count_request(request->identity, true);
    if (first != NULL)
        append_part(queue, first);
    else
        DL_APPEND(queue->requests, request);
}

/* NULL if no spare part is left; the last part of a request needs none. */
static struct aio_part *cut_part(struct aio_context *context, struct aio_request *request,
                                 uint64_t part_size)
{
    struct splitter *const uncut = &request->uncut;
    const uint64_t start = request->extent.length - uncut->remaining;
    const bool is_last = splitter_is_at_last_part(uncut, part_size);

    if (start == 0 && is_last) {
        uncut->remaining = 0;
        return &request->last_part;
    }
    if (context->part_pool.returned == NULL &&
        context->part_pool.unused == context->part_pool.end && !is_last)
        return NULL;

    struct part span = splitter_next(uncut, part_size);

    /* The segments are our own copy. Trimming the first lets all that is left go as one part. */
    if (uncut->skip != 0) {
        struct iovec *const first = &request->vector[uncut->segments - request->vector];

        *first =
            (struct iovec){(char *)first->iov_base + uncut->skip, first->iov_len - uncut->skip};
        uncut->skip = 0;
    }

    struct aio_part *const part =
        uncut->remaining == 0 ? &request->last_part : pool_take(&context->part_pool, sizeof *part);

    *part = (struct aio_part){
        .request = request,
        .span = span,
        .start = start,
        .permit.demand = route_demand(&request->route,
                                      (struct ticket){(uint32_t)(span.length - span.past_eof), 1}),
        .is_last = uncut->remaining == 0,
    };
    request->open_parts++;
    return part;
}

static void queue_permit(struct aio_context *context, struct aio_queue *queue,
                         struct aio_part *part)
{
    permit_queue(&process.domain, &part->permit,
                 &(struct waiter){.queue = &queue->turn, .channel = context->channel});
}

void aio_take_back(struct aio_context *context, struct aio_request *request)
{
    struct aio_queue *const queue = aio_queue_for(context, request);

    if (request->uncut.remaining != 0)
        DL_DELETE(queue->requests, request);
    for (struct aio_part *part = queue->parts, *next; part != NULL; part = next) {
        next = part->next;
        if (part->request != request)
            continue;
        unlink_part(queue, part);
        permit_cancel(&process.domain, &part->permit);
        if (!part->is_last)
            pool_return(&context->part_pool, part);
    }
    context->held--;
    drop_if_empty(context, queue);
}

/* Takes a granted part off its queue, for the kernel. */
static void make_ready(struct aio_context *context, struct aio_queue *queue, struct aio_part *part)
{
    assert(part->permit.state == PERMIT_GRANTED);
    unlink_part(queue, part);
    part->request->has_begun = true;
    context->spare_slots -= !part->is_last;
    DL_APPEND(context->ready, part);
}

static void feed(struct aio_context *context, struct aio_queue *queue)
{
    while (queue->requests != NULL && queue->part_count < PERMITS_PER_QUEUE) {
        struct aio_request *const request = queue->requests;
        struct aio_part *const part = cut_part(
            context, request, request->stopped_at == NEVER ? request->part_size : NO_SPLIT);

        if (part == NULL)
            return;
        if (part->is_last)
            DL_DELETE(queue->requests, request);
        append_part(queue, part);
        queue_permit(context, queue, part);
    }
}

/* A queue's permits are granted in order, so only the first need be looked at. */
static void collect(struct aio_context *context, struct aio_queue *queue)
{
    while (queue->parts != NULL) {
        if (permit_poll(&process.domain, &queue->parts->permit) == PERMIT_IDLE) {
            for (struct aio_part *part = queue->parts; part != NULL; part = part->next) {
                if (permit_poll(&process.domain, &part->permit) == PERMIT_IDLE)
                    queue_permit(context, queue, part);
            }
        }
        if (queue->parts->permit.state != PERMIT_GRANTED ||
            (!queue->parts->is_last && context->spare_slots <= 0))
            return;
        make_ready(context, queue, queue->parts);
    }
}

static bool is_selected(const struct aio_request *request, const struct aio_selection *selection)
{
    if (selection->kind == SELECT_FD)
        return request->notice.fd == selection->fd || request->route.fd == selection->fd;
    return selection->kind == SELECT_ALL || request->identity == selection->identity;
}

static void force(struct aio_context *context, struct aio_queue *queue,
                  const struct aio_selection *selection)
{
    for (struct aio_request *request = queue->requests, *next; request != NULL; request = next) {
        next = request->next;
        if (is_selected(request, selection)) {
            DL_DELETE(queue->requests, request);
            append_part(queue, cut_part(context, request, NO_SPLIT));
        }
    }
    for (struct aio_part *part = queue->parts, *next; part != NULL; part = next) {
        next = part->next;
        if (is_selected(part->request, selection)) {
            permit_force(&process.domain, &part->permit);
            make_ready(context, queue, part);
        }
    }
}

/* Moves all that may go to the ready list. Returns a request that still waits. */
static struct request_id gather(struct aio_context *context, const struct aio_selection *forced)
{
    struct request_id waiting = {0};

    for (struct aio_queue *queue = context->queues, *next; queue != NULL; queue = next) {
        next = queue->next;
        if (forced != NULL)
            force(context, queue, forced);
        collect(context, queue);
        feed(context, queue);
        collect(context, queue);
        if (queue->parts != NULL && queue->parts->permit.state != PERMIT_GRANTED)
            waiting = queue->parts->permit.id;
        drop_if_empty(context, queue);
    }
    return waiting;
}

struct batch {
    struct aio_part *parts[AIO_BATCH];
    /* For last parts. The request itself may be posted and reused as soon as the kernel has it. */
    struct fd_entry *unpin_after[AIO_BATCH];
    struct aio_request *requests[AIO_BATCH];
    uint32_t serials[AIO_BATCH];
    size_t count;
};

/* Under the lock. Stops short of a part that lies beyond a failure, unless that is the first. */
static bool fill_batch(struct aio_context *context, struct batch *batch)
{
    const uint64_t now = os_now();

    for (batch->count = 0; context->ready != NULL && batch->count < AIO_BATCH;) {
        struct aio_part *const part = context->ready;
        struct aio_request *const request = part->request;
        const bool is_pointless = part->start >= request->stopped_at;

        if (is_pointless && batch->count > 0)
            break;
        DL_DELETE(context->ready, part);
        request->outcome.queue_time = subtract_or_zero(now, request->arrived);
        request->is_pinned = !part->is_last;
        batch->unpin_after[batch->count] = part->is_last ? request->route.entry : NULL;
        batch->requests[batch->count] = request;
        batch->serials[batch->count] = request->serial;
        batch->parts[batch->count++] = part;
        if (is_pointless)
            return false;
    }
    return true;
}

/* How many parts at the front still have the files that they were submitted for. */
static size_t count_intact(const struct batch *batch)
{
    const struct aio_request *checked = NULL;

    for (size_t i = 0; i < batch->count; i++) {
        const struct aio_request *const request = batch->parts[i]->request;

        if ((checked == NULL || checked->route.fd != request->route.fd ||
             checked->identity != request->identity) &&
            !fd_is_same_file(request->route.fd, request->route.state, request->identity,
                             &(struct stat){0}))
            return i;
        checked = request;
    }
    return batch->count;
}

/* Until now, a call that must follow the request has found it held, and waited for `sending`. */
static void stop_holding(struct aio_request *request, uint32_t serial)
{
    if (request->user_iocb != NULL && request->serial == serial && request->is_held) {
        request->is_held = false;
        holders_count_request(request->identity, false);
    }
}

/* Called and returns under the lock. Returns false if the kernel has no room for now. */
static bool dispatch_batch(struct aio_context *context)
{
    struct batch batch;
    struct aio_notices notices = {.count = 0};
    long sent = -ECANCELED;

    if (fill_batch(context, &batch)) {
        aio_unlock(&context->lock);

        const size_t intact = count_intact(&batch);

        sent = intact > 0 ? aio_kernel_send(context, batch.parts, intact) : -EBADF;
        aio_lock(&context->lock);
    }

    const bool lacks_room = sent == -EAGAIN;
    const size_t gone = sent >= 0 ? (size_t)sent : !lacks_room;

    for (size_t i = batch.count; i-- > gone;) {
        batch.parts[i]->request->is_pinned = true;
        DL_PREPEND(context->ready, batch.parts[i]);
    }
    for (size_t i = 0; i < gone; i++) {
        if (batch.unpin_after[i] != NULL) {
            fd_unpin(batch.unpin_after[i]);
            stop_holding(batch.requests[i], batch.serials[i]);
            assert(context->held > 0);
            context->held--;
        }
    }
    if (sent < 0 && !lacks_room) {
        aio_part_done(context, batch.parts[0], sent, &notices);
        aio_wake_callers(context);
        aio_notify(&notices);
    }
    aio_wake_reaper(context);
    return !lacks_room;
}

struct request_id aio_dispatch(struct aio_context *context, const struct aio_selection *forced)
{
    static const struct aio_selection everything = {.kind = SELECT_ALL};
    struct request_id waiting = {0};
    bool has_room = true;

    aio_lock(&context->sending);
    aio_lock(&context->lock);
    /* A program that is told to stop will want its requests back first. */
    if (!process_is_active() || context->interruptions != signals_interruptions)
        forced = &everything;
    context->interruptions = signals_interruptions;
    while (has_room && !context->is_dead) {
        waiting = gather(context, forced);
        if (context->ready == NULL)
            break;
        has_room = dispatch_batch(context);
    }
    aio_unlock(&context->lock);
    aio_unlock(&context->sending);
    return waiting;
}
