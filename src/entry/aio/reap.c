/* Waiting for the kernel's events, and io_getevents. */
#include "entry/aio/context.h"

#include "domain/wait_channel.h"
#include "process/process.h"
#include "process/signals.h"
#include "process/user_memory.h"
#include "sched/call.h"

#include <errno.h>
#include <limits.h>

/* A thread in the kernel cannot hear the channel, nor one on a futex unblock signals atomically.
 * Each looks this often instead, and only while there is something to miss. */
#define RECHECK_INTERVAL MILLISECOND
#define DRAIN_ROUND (200 * MICROSECOND)

enum {
    MAX_DRAIN_ROUNDS = 20000,
    KERNEL_MASK_SIZE = _NSIG / 8,
};

static THREAD_LOCAL char thread_token;

bool aio_become_reaper(struct aio_context *context)
{
    if (context->reaper != NULL || context->is_dead)
        return false;
    context->reaper = &thread_token;
    return true;
}

void aio_wake_callers(struct aio_context *context)
{
    if (context->callers > 0) {
        context->event_sequence++;
        os_futex_wake(&context->event_sequence, INT_MAX);
    }
}

void aio_leave_reaping(struct aio_context *context)
{
    context->reaper = NULL;
    context->reaper_place = REAPER_AWAKE;
    aio_wake_callers(context);
}

/* A system call that sets the program's mask while it waits. */
static long wait_with_mask(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    const unsigned paused = signals_pause_deferring();
    const long result = os_syscall_array(number, arguments);

    signals_continue_deferring(paused);
    return result;
}

/* Lets pending signals in, as io_pgetevents would have. */
static int admit_signals(const sigset_t *signal_mask)
{
    struct timespec no_wait = {0};

    if (signal_mask == NULL)
        return 0;
    return (int)wait_with_mask(
        SYS_ppoll,
        (const long[SYSCALL_ARGUMENTS]){0, 0, (long)&no_wait, (long)signal_mask, KERNEL_MASK_SIZE});
}

static int wait_on_word(_Atomic uint32_t *word, uint32_t seen, uint64_t deadline,
                        const sigset_t *signal_mask)
{
    /* The kernel would set a timer even for a deadline that has passed. */
    if (deadline == 0)
        return admit_signals(signal_mask);
    if (signal_mask != NULL)
        deadline = min_u64(deadline, os_now() + RECHECK_INTERVAL);
    if (os_futex_wait_until(word, seen, signals_timeout(os_timespec(deadline))) == -EINTR)
        return -EINTR;
    return admit_signals(signal_mask);
}

static long wait_in_kernel(struct aio_context *context, struct io_event *events, uint64_t duration,
                           const sigset_t *signal_mask)
{
    const struct {
        const sigset_t *mask;
        size_t size;
    } mask_argument = {signal_mask, KERNEL_MASK_SIZE};
    const long arguments[SYSCALL_ARGUMENTS] = {(long)context->real,
                                               1,
                                               AIO_BATCH,
                                               (long)events,
                                               (long)signals_timeout(os_timespec(duration)),
                                               (long)&mask_argument};

    return signal_mask != NULL ? wait_with_mask(SYS_io_pgetevents, arguments)
                               : os_syscall_array(SYS_io_getevents, arguments);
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

    const struct request_id id = aio_dispatch(context, NO_FD);
    const uint64_t alarm = domain_watch(domain, id);

    if (id.slot != 0 && !scheduler_is_waiting(process_scheduler(), id))
        return 0;
    return min_u64(alarm, os_now() + call_watchdog());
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
        const int woken = wait_on_word(&process.domain.region->channels[context->channel], sequence,
                                       deadline, signal_mask);

        context->reaper_place = REAPER_AWAKE;
        if (context->held != 0 && woken != -EINTR)
            aio_dispatch(context, NO_FD);
        return woken;
    }

    uint64_t duration =
        deadline == NEVER || deadline == 0 ? deadline : subtract_or_zero(deadline, os_now());

    if (has_held) {
        context->reaper_place = REAPER_IN_KERNEL_BRIEFLY;
        duration = min_u64(duration, RECHECK_INTERVAL);
    }

    const long count = wait_in_kernel(context, events, duration, signal_mask);

    context->reaper_place = REAPER_AWAKE;
    if (count > 0) {
        post_events(context, events, (size_t)count);
        if (context->held != 0)
            aio_dispatch(context, NO_FD);
    }
    return count == -EINTR ? -EINTR : 0;
}

void aio_drain(struct aio_context *context, bool wants_results)
{
    for (unsigned round = 0; round < MAX_DRAIN_ROUNDS; round++) {
        aio_dispatch(context, EVERY_FD);
        aio_lock(&context->lock);

        const bool is_drained =
            context->is_dead ||
            (context->held == 0 && (!wants_results || context->outstanding == context->polls));
        const bool reaps = !is_drained && aio_become_reaper(context);

        aio_unlock(&context->lock);
        if (is_drained)
            return;
        if (!reaps) {
            os_sleep(DRAIN_ROUND);
            continue;
        }
        aio_reap(context, os_now() + DRAIN_ROUND, NULL);
        aio_lock(&context->lock);
        aio_leave_reaping(context);
        aio_unlock(&context->lock);
        if (signals_are_deferred())
            os_sleep(DRAIN_ROUND);
    }
}

/* One thread's stay in io_getevents. */
struct visit {
    unwind_guard guard;
    struct aio_context *context;
    const sigset_t *signal_mask;
    sigset_t saved_mask;
    bool is_reaper;
    bool is_waiting;
};

static void end_visit_locked(struct visit *visit)
{
    struct aio_context *const context = visit->context;

    context->callers -= visit->is_waiting;
    if (visit->is_reaper)
        aio_leave_reaping(context);
    /* A helper that is asleep for good must also learn that it may now end. */
    if (context->reaper == NULL && context->callers == 0 &&
        (context->outstanding != 0 || context->helper_state == HELPER_ASLEEP_FOR_GOOD))
        aio_ensure_helper(context);
    aio_unlock(&context->lock);
    if (visit->signal_mask != NULL)
        pthread_sigmask(SIG_SETMASK, &visit->saved_mask, NULL);
    aio_release(context);
}

static void abandon_visit(void *argument)
{
    struct visit *const visit = argument;

    if (aio_thread_is_inside())
        return;
    signals_continue_deferring(1);
    aio_lock(&visit->context->lock);
    end_visit_locked(visit);
}

/* Called and returns under the lock. */
static int wait_once(struct visit *visit, uint64_t deadline)
{
    struct aio_context *const context = visit->context;
    const uint32_t seen = context->event_sequence;
    int result = 0;

    visit->is_reaper = visit->is_reaper || aio_become_reaper(context);
    context->getevents_calls++;
    context->callers_reap |= deadline != 0;

    /* The second case is a signal handler that interrupted the reaper. */
    if (visit->is_reaper || context->reaper == &thread_token) {
        aio_unlock(&context->lock);
        result = aio_reap(context, deadline, visit->signal_mask);
        aio_lock(&context->lock);
    } else if (deadline != 0) {
        context->callers++;
        visit->is_waiting = true;
        aio_unlock(&context->lock);
        result = wait_on_word(&context->event_sequence, seen, deadline, visit->signal_mask);
        aio_lock(&context->lock);
        visit->is_waiting = false;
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
static long gather_events(struct visit *visit, const struct aio_wait *wait)
{
    struct aio_context *const context = visit->context;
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
        failure = wait_once(visit, is_enough ? 0 : deadline);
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
    struct visit visit;

    if (result != 0) {
        aio_release(context);
        return result;
    }
    visit.context = context;
    visit.signal_mask = wait->signal_mask;
    visit.is_reaper = visit.is_waiting = false;
    if (wait->signal_mask != NULL) {
        /* Signals get in only while we wait, so that none is handled without ending the call. */
        sigset_t all;

        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &visit.saved_mask);
    }
    unwind_push(&visit.guard, abandon_visit, &visit);
    aio_lock(&context->lock);
    result = gather_events(&visit, wait);
    if (wait->signal_mask != NULL && result != -EINTR) {
        aio_unlock(&context->lock);
        if (admit_signals(wait->signal_mask) == -EINTR && result == 0)
            result = -EINTR;
        aio_lock(&context->lock);
    }
    unwind_pop(&visit.guard, false);
    end_visit_locked(&visit);
    errno = saved_errno;
    return result;
}
