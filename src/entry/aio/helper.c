/* The thread that reaps a context when none of the program's threads does.
 *
 * There is one for each context: a single thread could watch several only through an eventfd, and
 * the program may close any descriptor. It ends after a second with nothing to do, and is started
 * again by the next io_submit. */
#include "entry/aio/kernel.h"
#include "entry/aio/reap.h"
#include "os/clock.h"
#include "os/filter_probe.h"
#include "process/holders.h"

#include <sys/prctl.h>

/* A program that has not come for its events in this long is not about to. */
#define TICK (2 * MILLISECOND)
/* While it is found waiting in io_getevents, it needs looking after less often. */
#define ATTENDED_TICK (10 * MILLISECOND)
#define LINGER (20 * MILLISECOND)
#define IDLE_LIFE SECOND

/* Once the main thread has ended, it looks this often whether the others have. */
#define ORPHAN_TICK (100 * MILLISECOND)

enum {
    MAX_POLLS = 10000,
};

/* Under a filter that forbids it, a helper that is there must stay for good. */
static bool may_start_and_end(void)
{
    return filter_obstacle(NEED_THREADS) == NULL;
}

static uint64_t next_look(uint64_t deadline)
{
    return last_thread_main_has_ended() ? min_u64(deadline, os_now() + ORPHAN_TICK) : deadline;
}

/* Called and returns under the lock. */
static void sleep_until(struct aio_context *context, enum helper_state state, uint64_t deadline)
{
    const uint32_t seen = context->helper_sequence;

    context->helper_state = state;
    aio_unlock(&context->lock);
    os_futex_wait(&context->helper_sequence, seen, next_look(deadline));
    aio_lock(&context->lock);
    context->helper_state = HELPER_WORKING;
}

/* Called and returns under the lock. */
static bool finish_if_orphaned(struct aio_context *context)
{
    if (!last_thread_main_has_ended() || !last_thread_only_main_remains())
        return false;
    aio_unlock(&context->lock);
    aio_drain(context, false);
    aio_lock(&context->lock);
    return true;
}

static void *run(void *argument)
{
    struct aio_context *const context = argument;
    uint32_t submissions = 0;
    uint32_t getevents_calls = 0;
    uint64_t active_at = os_now();

    os_syscall(SYS_prctl, PR_SET_NAME, (long)"rwsched-aio");
    os_syscall(SYS_prctl, PR_SET_TIMERSLACK, MICROSECOND);
    last_thread_count_helper(true);
    aio_lock(&context->lock);
    context->helper_id = os_thread_id();
    while (!context->is_dead && !context->helper_must_end && !finish_if_orphaned(context)) {
        const bool is_busy = context->outstanding != 0;
        const bool is_unattended = context->reaper == NULL && context->callers == 0;
        const uint64_t now = os_now();

        active_at = context->submissions != submissions ? now : active_at;
        context->callers_reap &=
            !is_busy || !is_unattended || context->getevents_calls != getevents_calls;
        submissions = context->submissions;
        getevents_calls = context->getevents_calls;

        /* Lingering spares a busy program a wake-up call with each submission. */
        const bool lingers = now < active_at + LINGER;

        if (is_unattended && !context->callers_reap && (is_busy || lingers)) {
            aio_reap_once(context, next_look(lingers ? active_at + LINGER : NEVER));
        } else if (lingers || (is_busy && is_unattended)) {
            sleep_until(context, HELPER_TICKING, now + (is_unattended ? TICK : ATTENDED_TICK));
        } else if (now < active_at + IDLE_LIFE) {
            sleep_until(context, HELPER_ASLEEP, active_at + IDLE_LIFE);
        } else if (is_busy || !may_start_and_end()) {
            sleep_until(context, HELPER_ASLEEP_FOR_GOOD, NEVER);
        } else {
            break;
        }
    }
    last_thread_count_helper(false);
    context->helper_state = HELPER_GONE;
    aio_unlock(&context->lock);
    for (_Atomic uint32_t never = 0; !may_start_and_end();)
        os_futex_wait(&never, 0, NEVER);
    return NULL;
}

static void join(pthread_t thread)
{
    int cancel_state;

    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_join(thread, NULL);
    pthread_setcancelstate(cancel_state, NULL);
}

static bool start(struct aio_context *context)
{
    sigset_t saved;

    if (!may_start_and_end())
        return false;
    if (context->helper_state == HELPER_GONE)
        join(context->helper);
    os_block_signals(&saved);
    context->helper_state =
        pthread_create(&context->helper, NULL, run, context) == 0 ? HELPER_WORKING : HELPER_ABSENT;
    os_change_signal_mask(SIG_SETMASK, &saved, NULL);
    return context->helper_state == HELPER_WORKING;
}

static void wake(struct aio_context *context)
{
    context->helper_state = HELPER_WORKING;
    context->helper_sequence++;
    os_futex_wake(&context->helper_sequence, 1);
}

bool aio_ensure_helper(struct aio_context *context)
{
    if (context->is_dead || context->helper_must_end)
        return true;
    if (context->helper_state <= HELPER_GONE)
        return start(context);
    if (context->helper_state <= HELPER_ASLEEP ||
        (context->helper_state == HELPER_TICKING && !context->callers_reap &&
         context->reaper == NULL))
        wake(context);
    return true;
}

bool aio_start_helper(struct aio_context *context)
{
    aio_lock(&context->lock);

    const bool has_helper = aio_ensure_helper(context);

    aio_unlock(&context->lock);
    return has_helper;
}

void aio_interrupt_reaper(struct aio_context *context)
{
    aio_lock(&context->lock);
    if (context->helper_state > HELPER_GONE)
        wake(context);

    const int fd = context->reaper != NULL ? os_open("/", O_RDONLY, 0) : -1;

    if (fd >= 0) {
        aio_kernel_interrupt(context, fd);
        os_close(fd);
    }
    aio_unlock(&context->lock);
}

void aio_join_helper(struct aio_context *context)
{
    aio_lock(&context->lock);

    const bool exists = context->helper_state != HELPER_ABSENT;

    if (context->helper_state > HELPER_GONE)
        wake(context);
    aio_unlock(&context->lock);
    if (exists && may_start_and_end()) {
        join(context->helper);
        return;
    }
    for (bool is_gone = !exists; !is_gone; os_sleep(10 * MICROSECOND)) {
        aio_lock(&context->lock);
        is_gone = context->helper_state == HELPER_GONE;
        aio_unlock(&context->lock);
    }
}

void aio_end_helper(struct aio_context *context)
{
    if (!may_start_and_end())
        return;
    aio_lock(&context->lock);
    context->helper_must_end = true;
    aio_unlock(&context->lock);
    aio_interrupt_reaper(context);
    aio_join_helper(context);
    /* A join returns a moment before the thread is gone. */
    for (unsigned polls = 0; context->helper_id != 0 && polls < MAX_POLLS &&
                             os_syscall(SYS_rt_tgsigqueueinfo, os_pid(), context->helper_id, 0,
                                        (long)&(siginfo_t){.si_code = SI_QUEUE}) == 0;
         polls++)
        os_sleep(10 * MICROSECOND);
    aio_lock(&context->lock);
    context->helper_state = HELPER_ABSENT;
    context->helper_must_end = false;
    aio_unlock(&context->lock);
}
