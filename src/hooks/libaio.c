/* libaio's functions. A context that is not ours goes to libaio untouched. */
#include "entry/aio/aio.h"
#include "process/next.h"

#define LIBAIO_HOOK(name, version, parameters)                                                     \
    DECLARE_NEXT_VERSION(int, name, parameters, "LIBAIO_" version);                                \
    REPLACE(int, name, parameters)

REPLACE(int, io_setup, (int events, io_context_t *id))
{
    return (int)aio_setup((unsigned)events, id);
}

LIBAIO_HOOK(io_queue_init, "0.1", (int events, io_context_t *id))
{
    if (events <= 0)
        return NEXT(io_queue_init)(events, id);
    *id = NULL;
    return hook_io_setup(events, id);
}

LIBAIO_HOOK(io_destroy, "0.4", (io_context_t id))
{
    struct aio_context *const context = aio_acquire(id);

    return context != NULL ? (int)aio_destroy(context) : NEXT(io_destroy)(id);
}

REPLACE(int, io_queue_release, (io_context_t id))
{
    return hook_io_destroy(id);
}

LIBAIO_HOOK(io_submit, "0.1", (io_context_t id, long count, struct iocb **iocbs))
{
    struct aio_context *const context = aio_acquire(id);

    return context != NULL ? (int)aio_submit(context, count, iocbs)
                           : NEXT(io_submit)(id, count, iocbs);
}

LIBAIO_HOOK(io_cancel, "0.4", (io_context_t id, struct iocb *iocb, struct io_event *event))
{
    struct aio_context *const context = aio_acquire(id);

    return context != NULL ? (int)aio_cancel(context, iocb, event)
                           : NEXT(io_cancel)(id, iocb, event);
}

LIBAIO_HOOK(io_getevents, "0.4",
            (io_context_t id, long at_least, long at_most, struct io_event *events,
             struct timespec *timeout))
{
    struct aio_context *const context = aio_acquire(id);

    if (context == NULL)
        return NEXT(io_getevents)(id, at_least, at_most, events, timeout);
    return (int)aio_get_events(context,
                               &(struct aio_wait){at_least, at_most, events, timeout, NULL});
}

LIBAIO_HOOK(io_pgetevents, "0.5",
            (io_context_t id, long at_least, long at_most, struct io_event *events,
             struct timespec *timeout, sigset_t *mask))
{
    struct aio_context *const context = aio_acquire(id);

    if (context == NULL)
        return NEXT(io_pgetevents)(id, at_least, at_most, events, timeout, mask);
    return (int)aio_get_events(context,
                               &(struct aio_wait){at_least, at_most, events, timeout, mask});
}
