#include "entry/aio/event.h"

#include "entry/aio/kernel.h"
#include "entry/step.h"
#include "os/clock.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <assert.h>
#include <errno.h>

static bool is_eventfd(struct aio_context *context, const struct aio_request *request,
                       struct fd_entry *entry)
{
    const int fd = (int)request->iocb.u.c.resfd;
    struct fd_state state = fd_state_of(entry);
    struct iocb trial = {.aio_fildes = request->kind == AIO_TRANSFER ? request->route.fd : fd};

    if (state.flags & FD_EVENTFD)
        return true;
    io_set_eventfd(&trial, fd);
    if (!aio_kernel_would_accept(context, &trial,
                                 request->kind == AIO_TRANSFER ? request->route.dir : DIR_READ))
        return false;
    entry->identity = os_fd_identity(fd);
    atomic_compare_exchange_strong(
        &entry->state, &state,
        ((struct fd_state){.generation = state.generation, .flags = FD_PASSES | FD_EVENTFD}));
    return true;
}

bool aio_notice_take_over(struct aio_context *context, struct aio_request *request)
{
    const int fd = (int)request->iocb.u.c.resfd;
    struct fd_entry *const entry = fd_find_or_add(fd);

    if (entry == NULL || !is_eventfd(context, request, entry)) {
        request->notice = (struct aio_notice){.fd = fd, .identity = os_fd_identity(fd)};
        return false;
    }
    request->iocb.u.c.flags &= ~(unsigned)IOCB_HAS_EVENTFD;
    entry->pins++;
    request->notice = (struct aio_notice){.pinned = entry, .fd = fd, .identity = entry->identity};
    return true;
}

static void release_notice(struct aio_notice *notice)
{
    if (notice->is_copy && os_fd_identity(notice->fd) == notice->identity)
        os_close(notice->fd);
    if (notice->pinned != NULL)
        fd_unpin(notice->pinned);
    *notice = (struct aio_notice){.fd = NO_FD};
}

void aio_notice_move(struct aio_notice *notice, unsigned last)
{
    long copy =
        os_syscall(SYS_fcntl, notice->fd, F_DUPFD_CLOEXEC, (long)max_u64(HIGH_FD, last + 1UL));

    if (copy < 0)
        copy = os_syscall(SYS_fcntl, notice->fd, F_DUPFD_CLOEXEC, last + 1L);

    struct aio_notice moved = {.pinned = copy > (long)last ? fd_find_or_add((int)copy) : NULL,
                               .identity = notice->identity,
                               .fd = (int)copy,
                               .is_copy = true};

    /* The number is the program's to close, even if we made it. */
    notice->is_copy = false;
    release_notice(notice);
    if (moved.pinned != NULL) {
        moved.pinned->pins++;
        *notice = moved;
    } else {
        os_close((int)copy);
    }
}

/* If it was closed behind our back, the number may now be a data file's. Under a filter that
 * forbids asking, the program must still be told. */
static bool may_signal(const struct aio_notice *notice)
{
    struct stat status;
    const int result = os_fstat(notice->fd, &status);

    return result == -ENOSYS || (result == 0 && os_file_identity(&status) == notice->identity);
}

void aio_notify(struct aio_notices *notices)
{
    uint64_t events = 0;

    for (size_t i = 0; i < notices->count; i++) {
        const struct aio_notice notice = notices->notices[i];

        events++;
        if (i + 1 == notices->count || notices->notices[i + 1].fd != notice.fd) {
            if (may_signal(&notice))
                os_syscall(SYS_write, notice.fd, (long)&events, sizeof events);
            events = 0;
        }
        release_notice(&notices->notices[i]);
    }
    notices->count = 0;
}

/* `head` is the program's to write, so it is not trusted to be in range. */
static uint32_t ring_head(const struct aio_context *context)
{
    const uint32_t head = context->ring->head;

    return head < context->ring_size ? head : head % context->ring_size;
}

static uint32_t ring_next(const struct aio_context *context, uint32_t index)
{
    return index + 1 < context->ring_size ? index + 1 : 0;
}

static uint32_t unread_events(const struct aio_context *context)
{
    const uint32_t head = ring_head(context);

    return context->ring_tail - head + (context->ring_tail < head ? context->ring_size : 0);
}

struct aio_request *aio_request_new(struct aio_context *context)
{
    if (context->outstanding + unread_events(context) >= context->ring_size - 1)
        return NULL;

    struct aio_request *const request = pool_take(&context->request_pool, sizeof *request);

    assert(request != NULL); /* the pool has as many as the ring */
    context->outstanding++;
    request->kind = AIO_UNSCHEDULED;
    request->notice = (struct aio_notice){.fd = NO_FD};
    request->serial++;
    request->thread = pthread_self();
    request->is_held = request->is_pinned = request->has_begun = false;
    request->vector = request->short_vector;
    request->uncut.remaining = 0;
    request->open_parts = 0;
    request->stopped_at = NEVER;
    request->error = 0;
    request->result2 = 0;
    request->outcome = (struct outcome){0};
    return request;
}

void aio_request_free(struct aio_context *context, struct aio_request *request)
{
    assert(context->outstanding > 0 && request->user_iocb != NULL);
    release_notice(&request->notice);
    if (request->is_held)
        holders_count_request(request->identity, false);
    if (request->is_pinned)
        fd_unpin(request->route.entry);
    if (request->vector != request->short_vector)
        os_unmap(request->vector, MAX_SEGMENTS * sizeof *request->vector);
    context->polls -= request->kind == AIO_POLL;
    context->outstanding--;
    request->user_iocb = NULL;
    pool_return(&context->request_pool, request);
}

static void count_request(const struct aio_request *request, long result)
{
    struct outcome outcome = request->outcome;

    if (result < 0 || (request->kind != AIO_TRANSFER && request->kind != AIO_FLUSH))
        return;

    outcome.bytes = (uint64_t)result;
    route_tally(&request->route, TALLY_AIO, outcome.bytes);
    if (request->kind == AIO_FLUSH) {
        route_tally(&request->route, TALLY_FLUSH, 0);
        route_time_flush(&request->route, &outcome);
    } else {
        route_count(&request->route, &outcome, route_reaches_disk(&request->route));
        route_time(&request->route, &outcome, route_reaches_disk(&request->route));
    }
}

void aio_post(struct aio_context *context, struct aio_request *request, long result,
              struct aio_notices *notices)
{
    count_request(request, result);
    context->ring->events[context->ring_tail] = (struct io_event){
        .data = request->user_data,
        .obj = request->user_iocb,
        .res = (unsigned long)result,
        .res2 = request->result2,
    };
    context->ring_tail = ring_next(context, context->ring_tail);
    atomic_store_explicit(&context->ring->tail, context->ring_tail, memory_order_release);
    if (request->notice.fd != NO_FD) {
        assert(notices->count < AIO_BATCH);
        notices->notices[notices->count++] = request->notice;
        request->notice = (struct aio_notice){.fd = NO_FD};
    }
    aio_request_free(context, request);
}

/* The bytes up to the first gap; an error only if there are none, or if direct I/O met a bad
 * buffer, which the kernel reports wherever it lies. */
static long joined_result(const struct aio_request *request)
{
    if (request->stopped_at == NEVER)
        return (long)request->extent.length;
    if (request->stopped_at == 0 || split_error_fails_whole(&request->route, -request->error))
        return request->error;
    return (long)request->stopped_at;
}

static void complete_part(struct aio_request *request, struct aio_part *part, uint64_t moved)
{
    const uint64_t now = os_now();

    /* Parts overlap in time, so the time in the disk is what is left of the whole. */
    request->outcome.disk_time =
        subtract_or_zero(now, request->arrived + request->outcome.queue_time);
    request->outcome.parts++;
    permit_done(&process.domain, &part->permit,
                (struct completion){.at = now, .bytes = (uint32_t)moved});
}

void aio_part_done(struct aio_context *context, struct aio_part *part, long result,
                   struct aio_notices *notices)
{
    struct aio_request *const request = part->request;
    const uint64_t moved = result > 0 ? (uint64_t)result : 0;

    if (request->kind == AIO_TRANSFER || request->kind == AIO_FLUSH)
        complete_part(request, part, moved);
    if (part->is_whole) {
        aio_post(context, request, result, notices);
        return;
    }
    if (moved < part->span.length && part->start + moved < request->stopped_at) {
        request->stopped_at = part->start + moved;
        request->error = result < 0 ? result : 0;
    }
    if (!part->is_last) {
        context->spare_slots++;
        pool_return(&context->part_pool, part);
    }
    if (--request->open_parts == 0 && request->uncut.remaining == 0)
        aio_post(context, request, joined_result(request), notices);
}

long aio_take_events(struct aio_context *context, struct io_event *events, long at_most)
{
    const size_t count = min_u64(unread_events(context), (uint64_t)at_most);
    uint32_t head = ring_head(context);

    if (count == 0)
        return 0;
    if (!user_can_write(events, count * sizeof *events))
        return -EFAULT;
    for (size_t i = 0; i < count; i++, head = ring_next(context, head))
        memcpy(&events[i], &context->ring->events[head], sizeof *events);
    atomic_store_explicit(&context->ring->head, head, memory_order_release);
    return (long)count;
}
