#include "entry/aio/reap.h"

#include "call/waiting.h"
#include "domain/lock.h"
#include "entry/aio/event.h"
#include "entry/aio/kernel.h"
#include "entry/aio/queue.h"
#include "os/clock.h"
#include "process/process.h"
#include "process/signals.h"

#include <assert.h>
#include <errno.h>

#define DRAIN_ROUND (200 * MICROSECOND)

enum {
    MAX_DRAIN_ROUNDS = 20000,
};

static THREAD_LOCAL char thread_token;

bool aio_become_reaper(struct aio_context *context)
{
    if (context->reaper != NULL || context->is_dead)
        return false;
    context->reaper = &thread_token;
    return true;
}

bool aio_thread_is_reaper(const struct aio_context *context)
{
    return context->reaper == &thread_token;
}

void aio_leave_reaping(struct aio_context *context)
{
    assert(aio_thread_is_reaper(context));
    context->reaper = NULL;
    context->reaper_place = REAPER_AWAKE;
    aio_wake_callers(context);
}

static void post_events(struct aio_context *context, const struct io_event *events, size_t count)
{
    struct aio_notices notices;

    notices.count = 0;
    aio_lock(&context->lock);
    for (size_t i = 0; i < count; i++) {
        struct aio_part *const part = events[i].data;

        if (part == NULL)
            continue;
        assert(context->in_kernel > 0);
        context->in_kernel--;
        part->request->result2 = events[i].res2;
        aio_part_done(context, part, (long)events[i].res, &notices);
    }
    aio_wake_callers(context);
    aio_unlock(&context->lock);
    aio_notify(&notices);
}

/* Returns the time by which the held requests need another look. */
static uint64_t service_held(struct aio_context *context, uint32_t *sequence)
{
    struct domain *const domain = &process.domain;

    *sequence = channel_prepare_wait(domain->region, context->channel);

    uint64_t alarm = permit_watch(domain, aio_dispatch(context, NULL));

    /* Watching has granted it, as it does after each alarm. */
    if (alarm == 0)
        alarm = permit_watch(domain, aio_dispatch(context, NULL));
    return waiting_deadline(alarm, 0);
}

int aio_reap(struct aio_context *context, uint64_t deadline, const sigset_t *signal_mask)
{
    struct io_event events[AIO_BATCH];
    const uint32_t posted_before = context->ring->tail;
    uint32_t sequence = 0;
    bool has_held = false;

    /* The place is stored before `held` and `in_kernel` are read, and submitters do the reverse,
     * so one of us always sees the other. */
    context->reaper_place = REAPER_IN_KERNEL;
    if (context->held != 0) {
        context->reaper_place = REAPER_IN_KERNEL_BRIEFLY;
        deadline = min_u64(deadline, service_held(context, &sequence));
        if (context->ring->tail != posted_before)
            deadline = 0;
        context->reaper_place = REAPER_ON_CHANNEL;
        has_held = true;
    }
    if (has_held && context->in_kernel == 0) {
        const int woken = aio_wait_on_word(&process.domain.region->channels[context->channel],
                                           sequence, deadline, signal_mask);

        context->reaper_place = REAPER_AWAKE;
        if (context->held != 0 && woken != -EINTR)
            aio_dispatch(context, NULL);
        return woken;
    }

    uint64_t duration =
        deadline == NEVER || deadline == 0 ? deadline : subtract_or_zero(deadline, os_now());

    if (has_held) {
        context->reaper_place = REAPER_IN_KERNEL_BRIEFLY;
        duration = min_u64(duration, RECHECK_INTERVAL);
    }

    const long count = aio_wait_in_kernel(context, events, duration, signal_mask);

    context->reaper_place = REAPER_AWAKE;
    if (count > 0) {
        post_events(context, events, (size_t)count);
        if (context->held != 0)
            aio_dispatch(context, NULL);
    }
    return count == -EINTR ? -EINTR : 0;
}

bool aio_reap_once(struct aio_context *context, uint64_t deadline)
{
    if (!aio_become_reaper(context))
        return false;
    aio_unlock(&context->lock);
    aio_reap(context, deadline, NULL);
    aio_lock(&context->lock);
    aio_leave_reaping(context);
    return true;
}

void aio_drain(struct aio_context *context, bool wants_results)
{
    for (unsigned round = 0; round < MAX_DRAIN_ROUNDS; round++) {
        aio_dispatch(context, &(struct aio_selection){.kind = SELECT_ALL});
        aio_lock(&context->lock);

        const bool is_drained =
            context->is_dead ||
            (context->held == 0 && (!wants_results || context->outstanding == context->polls));
        const bool has_reaped = !is_drained && aio_reap_once(context, os_now() + DRAIN_ROUND);

        aio_unlock(&context->lock);
        if (is_drained)
            return;
        if (!has_reaped || signals_are_deferred())
            os_sleep(DRAIN_ROUND);
    }
}

void aio_await_event(struct aio_context *context, const struct aio_request *request,
                     uint32_t serial)
{
    aio_lock(&context->lock);
    for (unsigned round = 0;
         round < MAX_DRAIN_ROUNDS && request->user_iocb != NULL && request->serial == serial &&
         !context->is_dead && !aio_thread_is_reaper(context);
         round++) {
        const uint32_t seen = context->event_sequence;
        const uint32_t posted = context->ring_tail;
        if (!aio_reap_once(context, 0)) {
            context->callers++;
            aio_unlock(&context->lock);
            os_futex_wait(&context->event_sequence, seen, os_now() + DRAIN_ROUND);
            aio_lock(&context->lock);
            context->callers--;
        } else if (context->ring_tail == posted) {
            /* The kernel has not finished it after all. */
            break;
        }
    }
    aio_unlock(&context->lock);
}
