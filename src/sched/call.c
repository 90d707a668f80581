#include "sched/call.h"

#include "domain/admission.h"
#include "domain/lock.h"
#include "domain/wait_channel.h"
#include "process/process.h"
#include "process/signals.h"
#include "sched/split.h"

#include <unistd.h>

#define LONGEST_WATCHDOG (500 * MILLISECOND)

enum {
    /* The watchdog slows as sleepers multiply, so that together they wake at a steady rate. */
    SLEEPERS_PER_WATCHDOG = 16,
    QUEUES_PER_THREAD = 5,
    /* A thread sends this many parts in a row before the others of its class get a turn. Handing
     * the disk to a sleeping thread leaves it idle for a wake-up, and breaks up sequential I/O. */
    PARTS_PER_TURN = 4,
    /* A thread that is always too slow to collect its grant goes out of turn in the end. */
    MAX_EVICTIONS = 8,
};

static THREAD_LOCAL struct call *innermost;
static THREAD_LOCAL struct thread_queue thread_queues[QUEUES_PER_THREAD];
static THREAD_LOCAL uint16_t channel_plus_one;
static _Atomic uint32_t sleepers;

struct thread_queue *thread_queue_for(const struct demand *demand)
{
    return &thread_queues[demand_key(demand) % QUEUES_PER_THREAD];
}

uint64_t call_watchdog(void)
{
    return min_u64(WATCHDOG * (1 + sleepers / SLEEPERS_PER_WATCHDOG), LONGEST_WATCHDOG);
}

static uint16_t thread_channel(void)
{
    if (channel_plus_one == 0)
        channel_plus_one = channel_new(process.domain.region) + 1;
    return channel_plus_one - 1;
}

void call_pin(struct call *call)
{
    if (!call->is_pinned && !call->was_given_up) {
        fd_pin(call->route.entry);
        call->identity = call->route.entry->identity;
        call->is_pinned = true;
    }
}

void call_unpin(struct call *call)
{
    if (call->reserved != 0 && !call_lost_descriptor(call))
        os_syscall(SYS_lseek, call->route.fd, -(long)call->reserved, SEEK_CUR);
    call->reserved = 0;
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
        sleepers += is_sleeping ? 1 : UINT32_MAX;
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
    if (call->phase == CALL_WAITING)
        domain_withdraw(&process.domain, &call->demand, call->id);
    else if (call->phase == CALL_GRANTED)
        domain_complete(&process.domain, &call->demand, &call->grant);
    set_sleeping(call, false);
    clean_up(call);
}

void call_begin(struct call *call, const struct route *route)
{
    call->interrupted = innermost;
    call->route = *route;
    call->phase = CALL_IDLE;
    call->outcome = (struct outcome){0};
    call->reserved = 0;
    call->interruptions = signals_interruptions;
    call->is_pinned = call->is_committed = call->has_cancel_disabled = false;
    call->is_sleeping = call->was_given_up = call->has_more_parts = call->keeps_turn = false;
    call->was_locked = domain_lock_is_mine();
    unwind_push(&call->guard, abandon, call);
    innermost = call;
}

void call_end(struct call *call)
{
    unwind_pop(&call->guard, false);
    clean_up(call);
}

static void go_free(struct call *call, uint64_t now)
{
    call->demand.class_id = CLASS_BYPASS;
    call->grant = (struct grant){.at = now};
}

/* Returns QUEUE_GRANTED, or QUEUE_EVICTED if the request must be submitted again. */
static enum queue_status await_grant(struct call *call)
{
    struct domain *const domain = &process.domain;
    enum queue_status status = QUEUE_WAITING;

    while (status == QUEUE_WAITING) {
        set_sleeping(call, true);

        const uint32_t sequence = channel_prepare_wait(domain->region, thread_channel());
        const uint64_t alarm = domain_watch(domain, call->id);

        status = scheduler_collect(process_scheduler(), call->id, &call->grant);
        if (status != QUEUE_WAITING)
            break;
        if (is_interrupted(call)) {
            domain_withdraw(domain, &call->demand, call->id);
            go_free(call, os_now());
            return QUEUE_GRANTED;
        }
        if (call_is_urgent(call)) {
            call->grant = domain_hurry(domain, &call->demand, call->id);
            return QUEUE_GRANTED;
        }
        if (!call->is_committed)
            pthread_testcancel();
        channel_wait(domain->region, thread_channel(), sequence,
                     min_u64(alarm, os_now() + call_watchdog()));
        status = scheduler_collect(process_scheduler(), call->id, &call->grant);
    }
    return status;
}

static void wait_for_turn(struct call *call, uint64_t arrived)
{
    const struct submission submission = {
        .demand = call->demand,
        .queue = thread_queue_for(&call->demand),
        .channel = thread_channel(),
        .will_watch = true,
    };
    bool has_waited = false;
    unsigned evictions = 0;

    submission.queue->keeps_turn = call->keeps_turn;
    while (domain_submit(&process.domain, &submission, &call->id, &call->grant) == QUEUE_WAITING) {
        call->phase = CALL_WAITING;
        if (!call->demand.is_debt)
            call_pin(call);
        /* After a close that we missed, this could be a socket, which must never be delayed. */
        if (!has_waited && call->reserved == 0 && !route_is_current(&call->route)) {
            call_unpin(call);
            call->was_given_up = true;
        }
        has_waited = true;
        if (await_grant(call) == QUEUE_GRANTED)
            break;
        if (++evictions == MAX_EVICTIONS) {
            call->grant = domain_force(&process.domain, &call->demand);
            break;
        }
    }
    set_sleeping(call, false);
    if (has_waited)
        call->outcome.queue_time += subtract_or_zero(os_now(), arrived);
}

void call_acquire(struct call *call, struct demand demand)
{
    const uint64_t now = quick_now();

    call->demand = demand;
    if (demand.class_id == CLASS_BYPASS || is_interrupted(call))
        go_free(call, now);
    else if (!domain_try_admit(&process.domain, &demand, now, &call->grant))
        wait_for_turn(call, now);
    call->phase = CALL_GRANTED;
}

void call_release(struct call *call, uint64_t bytes_used)
{
    call->phase = CALL_IDLE;
    call->outcome.parts++;
    call->outcome.disk_time += subtract_or_zero(quick_now(), call->grant.at);
    call->keeps_turn = call->has_more_parts && bytes_used == call->demand.disk.bytes &&
                       call->outcome.parts % PARTS_PER_TURN != 0;
    (call->keeps_turn ? domain_complete_quietly : domain_complete)(&process.domain, &call->demand,
                                                                   &call->grant);
    if (bytes_used < call->demand.disk.bytes && call->demand.class_id != CLASS_BYPASS)
        domain_refund(&process.domain, &call->demand, bytes_used);
}

/* Takes 1/`slices` of what is left. */
static struct ticket take_slice(struct ticket *left, uint32_t slices)
{
    const struct ticket slice = {left->bytes / slices, (uint32_t)divide_up(left->ops, slices)};

    left->bytes -= slice.bytes;
    left->ops -= slice.ops;
    return slice;
}

void call_pay(struct call *call, struct demand debt)
{
    const uint64_t bytes = max_u64(debt.disk.bytes, debt.limited.bytes);

    call->is_committed = true;

    /* A request waits only for those before it, so a large debt paid whole would go unfelt. */
    const uint64_t slice_size =
        bytes > MIN_PART ? scheduler_part_size(process_scheduler(), &debt, os_now()) : MIN_PART;

    for (uint32_t slices = (uint32_t)max_u64(divide_up(bytes, slice_size), 1); slices > 0;
         slices--) {
        struct demand slice = debt;

        slice.disk = take_slice(&debt.disk, slices);
        slice.limited = take_slice(&debt.limited, slices);
        call_acquire(call, slice);
        call->phase = CALL_IDLE;
    }
}

void call_wake_sleepers(void)
{
    if (sleepers != 0)
        channel_wake_all(process.domain.region);
}

void call_after_fork(void)
{
    channel_plus_one = 0;
    sleepers = 0;
    for (struct call *call = innermost; call != NULL; call = call->interrupted)
        call->is_sleeping = false;
}
