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

/* `ours` is the call for a context of ours. */
#define CONTEXT_HOOK(name, version, parameters, arguments, ours)                                   \
    LIBAIO_HOOK(name, version, parameters)                                                         \
    {                                                                                              \
        struct aio_context *const context = aio_acquire(id);                                       \
        return context != NULL ? (int)(ours) : NEXT(name) arguments;                               \
    }

/* clang-format off */
CONTEXT_HOOK(io_destroy, "0.4", (io_context_t id), (id), aio_destroy(context))
CONTEXT_HOOK(io_submit, "0.1", (io_context_t id, long count, struct iocb **iocbs),
             (id, count, iocbs), aio_submit(context, count, iocbs))
CONTEXT_HOOK(io_cancel, "0.4", (io_context_t id, struct iocb *iocb, struct io_event *event),
             (id, iocb, event), aio_cancel(context, iocb, event))
CONTEXT_HOOK(io_getevents, "0.4",
             (io_context_t id, long least, long most, struct io_event *events, void *timeout),
             (id, least, most, events, timeout),
             aio_get_events(context, &(struct aio_wait){least, most, events, timeout, NULL}))
CONTEXT_HOOK(io_pgetevents, "0.5",
             (io_context_t id, long least, long most, struct io_event *events, void *timeout,
              sigset_t *mask),
             (id, least, most, events, timeout, mask),
             aio_get_events(context, &(struct aio_wait){least, most, events, timeout, mask}))

REPLACE(int, io_queue_release, (io_context_t id))
/* clang-format on */
{
    return hook_io_destroy(id);
}
