#include "domain/permit.h"

#include "domain/granting.h"
#include "domain/lock.h"
#include "domain/lookout.h"
#include "os/system.h"

#include <assert.h>

static struct scheduler *scheduler_of(const struct domain *domain)
{
    return &domain->region->scheduler;
}

static void grant_unscheduled(struct permit *permit, uint64_t now)
{
    permit->grant = (struct grant){.at = now};
    permit->state = PERMIT_GRANTED;
}

static bool try_under_limits(struct domain *domain, struct permit *permit, uint64_t now)
{
    if (!scheduler_is_limited(scheduler_of(domain), &permit->demand) || !domain_lock(domain))
        return false;

    const bool is_granted =
        scheduler_try_admit_limited(scheduler_of(domain), &permit->demand, now, &permit->grant);

    domain_unlock(domain);
    return is_granted;
}

bool permit_try(struct domain *domain, struct permit *permit, uint64_t now)
{
    assert(permit->state == PERMIT_IDLE);
    if (permit->demand.class_id == CLASS_BYPASS)
        permit->grant = (struct grant){.at = now};
    else if (!scheduler_try_admit(scheduler_of(domain), &permit->demand, now, &permit->grant) &&
             !try_under_limits(domain, permit, now))
        return false;
    permit->state = PERMIT_GRANTED;
    return true;
}

enum permit_state permit_queue(struct domain *domain, struct permit *permit,
                               const struct waiter *waiter)
{
    assert(permit->state == PERMIT_IDLE && permit->demand.class_id != CLASS_BYPASS);

    uint64_t now;

    if (!lookout_lock(domain, (struct occasion){&permit->demand, false}, &now)) {
        grant_unscheduled(permit, now);
        return permit->state;
    }

    const enum queue_status status = scheduler_submit(
        scheduler_of(domain), &permit->demand, waiter->queue,
        (struct owner){domain->member, waiter->channel}, now, &permit->id, &permit->grant);

    permit->state = status == QUEUE_GRANTED ? PERMIT_GRANTED : PERMIT_QUEUED;
    if (permit->state == PERMIT_QUEUED && waiter->will_watch)
        domain_unlock(domain);
    else
        domain_grant_and_watch(domain, NO_REQUEST, now);
    return permit->state;
}

enum permit_state permit_poll(struct domain *domain, struct permit *permit)
{
    if (permit->state == PERMIT_QUEUED) {
        const enum queue_status status =
            scheduler_collect(scheduler_of(domain), permit->id, &permit->grant);

        if (status != QUEUE_WAITING)
            permit->state = status == QUEUE_GRANTED ? PERMIT_GRANTED : PERMIT_IDLE;
    }
    return permit->state;
}

uint64_t permit_watch(struct domain *domain, struct request_id id)
{
    uint64_t now;
    const uint64_t alarm = lookout_lock(domain, (struct occasion){0}, &now)
                               ? domain_grant_and_watch(domain, id, now)
                               : NEVER;

    return id.slot != 0 && !scheduler_is_waiting(scheduler_of(domain), id) ? 0 : alarm;
}

/* Under the lock. Takes a queued request out, unless it has been granted meanwhile. */
static void dequeue(struct domain *domain, struct permit *permit, uint64_t now)
{
    if (permit->state == PERMIT_QUEUED)
        permit->state = scheduler_withdraw(scheduler_of(domain), permit->id, now, &permit->grant)
                            ? PERMIT_GRANTED
                            : PERMIT_IDLE;
}

void permit_force(struct domain *domain, struct permit *permit)
{
    if (permit->state == PERMIT_GRANTED)
        return;
    if (!domain_lock(domain)) {
        grant_unscheduled(permit, os_now());
        return;
    }

    const uint64_t now = os_now();

    dequeue(domain, permit, now);
    if (permit->state == PERMIT_IDLE)
        permit->grant = scheduler_force(scheduler_of(domain), &permit->demand, now);
    permit->state = PERMIT_GRANTED;
    domain_grant_and_watch(domain, NO_REQUEST, now);
}

void permit_waive(struct domain *domain, struct permit *permit, uint64_t now)
{
    permit_cancel(domain, permit);
    permit->demand.class_id = CLASS_BYPASS;
    grant_unscheduled(permit, now);
}

static void refund(struct domain *domain, const struct demand *unused)
{
    if (demand_is_empty(unused) || unused->class_id == CLASS_BYPASS ||
        unused->yielding == YIELD_START || !domain_lock(domain))
        return;
    scheduler_refund(scheduler_of(domain), unused, os_now());
    domain_grant_and_unlock(domain);
}

/* Takes the lock only if the device's policy, or a queued request, needs to hear of it. */
static void release(struct domain *domain, struct permit *permit, struct completion completion)
{
    struct scheduler *const scheduler = scheduler_of(domain);
    const bool was_slow =
        permit->grant.lease.weight != 0 && completion.at > permit->grant.at + SLOW_COMPLETION;
    const bool is_awaited = scheduler_release(scheduler, &permit->demand, &permit->grant);
    uint64_t now;

    permit->state = PERMIT_IDLE;
    if (!(is_awaited || was_slow) ||
        !lookout_lock(domain, (struct occasion){&permit->demand, true}, &now))
        return;
    scheduler_note_completion(scheduler, &permit->demand, &permit->grant, now);
    if (completion.successor != SUCCESSOR_NONE)
        scheduler_keep_room(scheduler, &permit->demand, &permit->grant, now);
    /* It will grant what can go in a moment, and nobody need keep time for it. */
    if (completion.successor == SUCCESSOR_CERTAIN)
        domain_unlock(domain);
    else
        domain_grant_and_watch(domain, NO_REQUEST, now);
}

void permit_cancel(struct domain *domain, struct permit *permit)
{
    if (permit->state == PERMIT_QUEUED && domain_lock(domain)) {
        dequeue(domain, permit, os_now());
        domain_grant_and_unlock(domain);
    }
    if (permit->state == PERMIT_GRANTED) {
        release(domain, permit, (struct completion){0});
        refund(domain, &permit->demand);
    }
    permit->state = PERMIT_IDLE;
}

uint64_t permit_done(struct domain *domain, struct permit *permit, struct completion completion)
{
    const struct demand *const demand = &permit->demand;

    assert(permit->state == PERMIT_GRANTED);
    release(domain, permit, completion);
    if (completion.bytes < demand->disk.bytes) {
        struct demand unused = *demand;

        unused.disk = (struct ticket){.bytes = demand->disk.bytes - completion.bytes};
        unused.limited = (struct ticket){
            .bytes = (uint32_t)subtract_or_zero(demand->limited.bytes, completion.bytes)};
        refund(domain, &unused);
    }
    return subtract_or_zero(completion.at, permit->grant.at);
}

void permit_charge_debt(struct domain *domain, struct demand debt)
{
    struct permit permit;

    debt.is_debt = true;
    permit_init(&permit, debt);
    if (!demand_is_empty(&debt))
        permit_force(domain, &permit);
}
