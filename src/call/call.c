#include "call/call.h"

#include "call/counting.h"
#include "call/split.h"
#include "call/waiting.h"
#include "domain/lock.h"
#include "files/locks.h"
#include "process/bus_error.h"
#include "process/process.h"
#include "process/signals.h"

#include <unistd.h>

enum {
    /* A thread that is always too slow to collect its grant goes out of turn in the end. */
    MAX_EVICTIONS = 8,
};

static THREAD_LOCAL struct call *innermost;

void call_pin(struct call *call)
{
    if (!call->is_pinned && !call->was_given_up && call->route.fd != NO_DESCRIPTOR) {
        call->route.entry->pins++;
        call->identity = call->route.entry->identity;
        call->is_pinned = true;
    }
}

void call_unpin(struct call *call)
{
    if (call->is_pinned) {
        call->is_pinned = false;
        fd_unpin(call->route.entry);
    }
}

void call_disable_cancel(struct call *call)
{
    if (!call->has_cancel_disabled)
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &call->cancel_state);
    call->has_cancel_disabled = true;
}

/* The program has been told to stop. What is left of the call goes free: a debt for it would hold
 * up the program's last writes, and others in its class, for as long as the call would have. */
static bool is_interrupted(const struct call *call)
{
    return call->interruptions != signals_interruptions;
}

bool call_is_urgent(const struct call *call)
{
    return is_interrupted(call) || (call->is_pinned && call->route.entry->closers != 0) ||
           call->was_given_up || !process_is_active();
}

bool call_lost_descriptor(const struct call *call)
{
    return call->is_pinned &&
           fd_state_of(call->route.entry).generation != call->route.state.generation &&
           os_fd_identity(call->route.fd) != call->identity;
}

void call_give_up_descriptor(struct fd_entry *entry)
{
    for (struct call *call = innermost; call != NULL; call = call->interrupted) {
        if (call->route.entry == entry) {
            call_unpin(call);
            call->was_given_up = true;
        }
    }
}

static void set_sleeping(struct call *call, bool is_sleeping)
{
    if (call->is_sleeping != is_sleeping)
        waiting_count_sleeper(is_sleeping);
    call->is_sleeping = is_sleeping;
}

static void clean_up(struct call *call)
{
    call_unpin(call);
    if (call->has_cancel_disabled)
        pthread_setcancelstate(call->cancel_state, NULL);
    innermost = call->interrupted;
}

static void abandon(void *argument)
{
    struct call *const call = argument;

    if (domain_lock_is_mine() && !call->was_locked)
        domain_abandon_lock(&process.domain);
    /* A request that was granted may have reached the disk, so it is not refunded. */
    if (call->permit.state == PERMIT_GRANTED)
        permit_done(&process.domain, &call->permit, (struct completion){.bytes = ALL_BYTES});
    else
        permit_cancel(&process.domain, &call->permit);
    set_sleeping(call, false);
    clean_up(call);
}

void call_begin(struct call *call, const struct route *route)
{
    call->interrupted = innermost;
    call->route = *route;
    call->permit.state = PERMIT_IDLE;
    call->outcome = (struct outcome){0};
    call->debt = (struct demand){0};
    call->interruptions = signals_interruptions;
    call->is_pinned = call->is_committed = call->has_cancel_disabled = false;
    call->is_sleeping = call->was_given_up = call->may_hold_lock = false;
    call->was_locked = domain_lock_is_mine();
    unwind_push(&call->guard, abandon, call);
    innermost = call;
}

void call_end(struct call *call)
{
    assert(call == innermost && call->permit.state == PERMIT_IDLE);
    unwind_pop(&call->guard, false);
    clean_up(call);
}

/* Returns with the permit granted, or idle if the request was evicted. */
static void sleep_while_queued(struct call *call)
{
    struct domain *const domain = &process.domain;
    struct permit *const permit = &call->permit;
    const uint16_t channel = waiting_thread_channel();

    do {
        set_sleeping(call, true);

        const uint32_t sequence = channel_prepare_wait(domain->region, channel);
        const uint64_t alarm = permit_watch(domain, permit->id);

        if (permit_poll(domain, permit) != PERMIT_QUEUED)
            return;
        if (is_interrupted(call)) {
            permit_waive(domain, permit, os_now());
        } else if (call_is_urgent(call)) {
            permit_force(domain, permit);
        } else {
            if (!call->is_committed)
                pthread_testcancel();
            channel_wait(
                domain->region, channel, sequence,
                waiting_deadline(alarm,
                                 class_at(process_scheduler(), permit->demand.class_id)->waiting));
            bus_error_unblock();
        }
    } while (permit_poll(domain, permit) == PERMIT_QUEUED);
}

static void wait_for_turn(struct call *call, uint64_t arrived)
{
    struct permit *const permit = &call->permit;
    const struct waiter waiter = {
        .queue = waiting_thread_queue(&permit->demand),
        .channel = waiting_thread_channel(),
        .will_watch = true,
    };
    unsigned waits = 0;

    permit->demand.holds_lock = call->may_hold_lock || locks_are_held();
    permit->demand.never_pauses = route_target_awaits_thread(&call->route);
    while (permit->state == PERMIT_IDLE &&
           permit_queue(&process.domain, permit, &waiter) == PERMIT_QUEUED) {
        if (!permit->demand.is_debt ||
            (permit->demand.yielding == YIELD_START && !call->is_committed))
            call_pin(call);
        /* After a close that we missed, this could be a socket, which must never be delayed. */
        if (waits == 0 && call->outcome.parts == 0 && call->route.fd != NO_DESCRIPTOR &&
            !route_is_current(&call->route, &(struct stat){0})) {
            call_unpin(call);
            call->was_given_up = true;
        }
        sleep_while_queued(call);
        if (++waits == MAX_EVICTIONS)
            permit_force(&process.domain, permit);
    }
    set_sleeping(call, false);
    if (waits != 0)
        call->outcome.queue_time += subtract_or_zero(os_now(), arrived);
}

void call_acquire_permit(struct call *call, uint64_t now)
{
    assert(call->permit.state == PERMIT_IDLE);
    if (is_interrupted(call))
        permit_waive(&process.domain, &call->permit, now);
    else if (!permit_try(&process.domain, &call->permit, now))
        wait_for_turn(call, now);
}

void call_release(struct call *call, uint64_t bytes_used)
{
    bus_error_unblock();
    call->outcome.parts++;
    call->outcome.disk_time += permit_done(&process.domain, &call->permit,
                                           (struct completion){quick_now(), (uint32_t)bytes_used});
}

void call_pay(struct call *call, struct demand debt)
{
    call->is_committed = true;
    while (!demand_is_empty(&debt)) {
        call_acquire(call, split_off_slice(&debt));
        permit_done(&process.domain, &call->permit, (struct completion){.bytes = ALL_BYTES});
    }
}

void call_pay_instalment(struct call *call, uint64_t bytes)
{
    const uint32_t owed = call->debt.disk.bytes;

    if (owed != 0 && bytes != 0)
        call_pay(call, split_off(&call->debt, (uint32_t)max_u64(owed / bytes, 1)));
}

bool call_is_in_progress(void)
{
    return innermost != NULL;
}

void call_after_fork(void)
{
    waiting_after_fork();
    for (struct call *call = innermost; call != NULL; call = call->interrupted)
        call->is_sleeping = false;
}
