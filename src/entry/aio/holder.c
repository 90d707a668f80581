/* What held AIO needs when the process closes a descriptor, uses a file, forks or ends. */
#include "entry/aio/event.h"
#include "entry/aio/queue.h"
#include "entry/aio/reap.h"
#include "entry/aio/state.h"

struct closing {
    int fd;
    unsigned last;
};

static void release_descriptor(struct aio_context *context, const void *argument)
{
    const struct closing *const closing = argument;

    if (context->held != 0)
        aio_dispatch(context, &(struct aio_selection){.kind = SELECT_FD, .fd = closing->fd});
    aio_lock(&context->lock);
    FOR_EACH_REQUEST (context, request) {
        if (request->kind == AIO_POLL && request->notice.fd == closing->fd)
            aio_notice_move(&request->notice, closing->last);
    }
    aio_unlock(&context->lock);
}

static bool before_close(int fd, unsigned last)
{
    aio_for_each_context(release_descriptor, &(struct closing){fd, last});
    return !aio_thread_is_inside();
}

/* Besides bytes, they share the size: a write past the end changes what a read past it gets. */
static bool must_precede(const struct aio_request *request, const struct file_access *access)
{
    const bool writes = request->route.dir == DIR_WRITE;
    const uint64_t start = (uint64_t)request->extent.offset;
    const uint64_t end = start + request->extent.length;

    if (access->kind == ACCESS_COPY_UP)
        return route_has(&request->route, FD_ON_OVERLAY) &&
               !route_has(&request->route, FD_WRITABLE);
    if (start < access->end && access->start < end && (writes || access->kind == ACCESS_WRITE))
        return true;
    return end > request->file_size && access->end > request->file_size &&
           writes != (access->kind == ACCESS_WRITE);
}

static bool is_in_own_queue(const struct aio_context *context, const struct aio_request *request,
                            const struct file_access *access)
{
    return access->own_context == context && access->own_queue == route_key(&request->route) &&
           pthread_equal(request->thread, pthread_self());
}

/* All that is held for the file goes, so that those requests keep their own order too. */
static void order_context(struct aio_context *context, const void *argument)
{
    const struct file_access *const access = argument;
    bool conflicts = false;

    if (context->held == 0)
        return;
    aio_lock(&context->lock);
    FOR_EACH_REQUEST (context, request) {
        conflicts |= request->is_held && request->identity == access->identity &&
                     must_precede(request, access) && !is_in_own_queue(context, request, access);
    }
    aio_unlock(&context->lock);
    if (conflicts)
        aio_dispatch(context,
                     &(struct aio_selection){.kind = SELECT_FILE, .identity = access->identity});
}

static void before_access(const struct file_access *access)
{
    aio_for_each_context(order_context, access);
}

static void notify_context(struct aio_context *context, const void *argument)
{
    const enum holder_event event = *(const enum holder_event *)argument;

    if (event == HOLDER_DISPATCH_ALL || event == HOLDER_END_THREADS)
        aio_drain(context, false);
    if (event == HOLDER_END_THREADS)
        aio_end_helper(context);
    else if (event == HOLDER_START_THREADS && !aio_start_helper(context))
        aio_drain(context, true);
    else if (event == HOLDER_MAIN_THREAD_ENDS)
        aio_interrupt_reaper(context);
}

static void notify(enum holder_event event)
{
    aio_for_each_context(notify_context, &event);
}

const struct holder aio_holder = {before_close, before_access, notify};
