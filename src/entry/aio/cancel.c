/* io_cancel. The kernel cannot cancel I/O on a file or a disk, so by default neither do we when it
 * is held. */
#include "domain/lock.h"
#include "entry/aio/event.h"
#include "entry/aio/queue.h"
#include "entry/aio/state.h"
#include "process/next.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <errno.h>

DECLARE_NEXT_VERSION(int, io_cancel, (io_context_t, struct iocb *, struct io_event *),
                     "LIBAIO_0.4");

/* As the kernel does for what it can cancel, it leaves the event to the ring. */
static long cancel_transfer(struct aio_context *context, struct aio_request *request,
                            struct aio_notices *notices)
{
    if (process.options[OPTION_AIO_CANCEL] != CANCEL_HELD || !request->is_held ||
        request->has_begun)
        return -EINVAL;
    aio_take_back(context, request);
    aio_post(context, request, -ECANCELED, notices);
    aio_wake_callers(context);
    channel_wake(process.domain.region, context->channel);
    return -EINPROGRESS;
}

long aio_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event)
{
    struct aio_notices notices = {.count = 0};
    long result = user_can_read(iocb, sizeof *iocb) ? -EINVAL : -EFAULT;

    classify_follow_rules();
    if (result == -EINVAL && iocb->key == 0 && !aio_thread_is_inside()) {
        aio_lock(&context->lock);
        FOR_EACH_REQUEST (context, request) {
            if (request->user_iocb == iocb && !context->is_dead && result == -EINVAL)
                result = request->kind == AIO_TRANSFER
                             ? cancel_transfer(context, request, &notices)
                             : NEXT(io_cancel)(context->real, &request->iocb, event);
        }
        aio_unlock(&context->lock);
        aio_notify(&notices);
    }
    aio_release(context);
    return result;
}
