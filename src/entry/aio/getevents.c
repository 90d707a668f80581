/* io_getevents and io_pgetevents. The caller reaps for itself if nobody else is. */
#include "entry/aio/event.h"
#include "entry/aio/kernel.h"
#include "entry/aio/reap.h"
#include "entry/aio/state.h"
#include "os/clock.h"
#include "process/signals.h"
#include "process/unwind.h"
#include "process/user_memory.h"

#include <errno.h>

/* One thread's call of io_getevents. */
struct getevents_call {
    unwind_guard guard;
    struct aio_context *context;
    const sigset_t *signal_mask;
    sigset_t saved_mask;
    bool is_reaper;
    bool is_waiting;
};

static void end_call_locked(struct getevents_call *call)
{
    struct aio_context *const context = call->context;

    context->callers -= call->is_waiting;
    if (call->is_reaper)
        aio_leave_reaping(context);
    /* A helper that is asleep for good must also learn that it may now end. */
    if (context->reaper == NULL && context->callers == 0 &&
        (context->outstanding != 0 || context->helper_state == HELPER_ASLEEP_FOR_GOOD))
        aio_ensure_helper(context);
    aio_unlock(&context->lock);
    if (call->signal_mask != NULL)
        os_change_signal_mask(SIG_SETMASK, &call->saved_mask, NULL);
    aio_release(context);
}

static void abandon_call(void *argument)
{
    struct getevents_call *const call = argument;

    if (aio_thread_is_inside())
        return;
    signals_set_deferring(1);
    aio_lock(&call->context->lock);
    end_call_locked(call);
}

/* Called and returns under the lock. */
static int wait_once(struct getevents_call *call, uint64_t deadline)
{
    struct aio_context *const context = call->context;
    const uint32_t seen = context->event_sequence;
    int result = 0;

    call->is_reaper = call->is_reaper || aio_become_reaper(context);
    context->getevents_calls++;
    context->callers_reap |= deadline != 0;

    /* The second case is a signal handler that interrupted the reaper. */
    if (call->is_reaper || aio_thread_is_reaper(context)) {
        aio_unlock(&context->lock);
        result = aio_reap(context, deadline, call->signal_mask);
        aio_lock(&context->lock);
    } else if (deadline != 0) {
        context->callers++;
        call->is_waiting = true;
        aio_unlock(&context->lock);
        result = aio_wait_on_word(&context->event_sequence, seen, deadline, call->signal_mask);
        aio_lock(&context->lock);
        call->is_waiting = false;
        context->callers--;
    }
    return result;
}

/* 0 for "do not wait". The kernel does not validate this time-out: a negative one never ends. */
static uint64_t deadline_of(const struct aio_wait *wait)
{
    if (wait->at_least == 0)
        return 0;
    if (wait->timeout == NULL || wait->timeout->tv_sec >= (time_t)(INT64_MAX / SECOND / 2))
        return NEVER;

    const int64_t duration =
        (int64_t)((uint64_t)wait->timeout->tv_sec * SECOND + (uint64_t)wait->timeout->tv_nsec);

    if (duration < 0)
        return NEVER;
    return duration > 0 ? os_now() + (uint64_t)duration : 0;
}

/* Under the lock. */
static long gather_events(struct getevents_call *call, const struct aio_wait *wait)
{
    struct aio_context *const context = call->context;
    const uint64_t deadline = deadline_of(wait);
    bool has_looked = false;
    long failure = 0;
    long count = 0;

    for (;;) {
        const long taken = aio_take_events(context, wait->events + count, wait->at_most - count);

        if (taken < 0 || context->is_dead)
            failure = taken < 0 ? taken : -EINVAL;
        count += taken > 0 ? taken : 0;

        /* The kernel gives all that it has, so look there once, even if there is enough. */
        const bool is_enough = count >= wait->at_least;

        if (failure != 0 || count == wait->at_most ||
            (is_enough && (has_looked || context->in_kernel == 0)) ||
            (has_looked && deadline != NEVER && os_now() >= deadline))
            return count > 0 ? count : failure;
        failure = wait_once(call, is_enough ? 0 : deadline);
        if (signals_are_deferred() && !is_enough && deadline != 0)
            failure = -EINTR;
        has_looked = true;
    }
}

static long check_wait(const struct aio_wait *wait)
{
    if ((wait->timeout != NULL && !user_can_read(wait->timeout, sizeof *wait->timeout)) ||
        (wait->signal_mask != NULL && !user_can_read(wait->signal_mask, KERNEL_MASK_SIZE)))
        return -EFAULT;
    if (wait->at_least < 0 || wait->at_least > wait->at_most)
        return -EINVAL;
    return aio_thread_is_inside() ? -EINTR : 0;
}

long aio_get_events(struct aio_context *context, const struct aio_wait *wait)
{
    const int saved_errno = errno;
    long result = check_wait(wait);
    struct getevents_call call;

    if (result != 0) {
        aio_release(context);
        return result;
    }
    call.context = context;
    call.signal_mask = wait->signal_mask;
    call.is_reaper = call.is_waiting = false;
    /* Signals get in only while we wait, so that none is handled without ending the call. */
    if (wait->signal_mask != NULL)
        os_block_signals(&call.saved_mask);
    unwind_push(&call.guard, abandon_call, &call);
    aio_lock(&context->lock);
    result = gather_events(&call, wait);
    if (wait->signal_mask != NULL && result != -EINTR) {
        aio_unlock(&context->lock);
        if (aio_admit_signals(wait->signal_mask) == -EINTR && result == 0)
            result = -EINTR;
        aio_lock(&context->lock);
    }
    unwind_pop(&call.guard, false);
    end_call_locked(&call);
    errno = saved_errno;
    return result;
}
