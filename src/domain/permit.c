#include "domain/permit.h"

#include "control/depth.h"
#include "domain/catalog.h"
#include "domain/lock.h"
#include "os/clock.h"
#include "os/log.h"

#include <assert.h>
#include <sys/sysmacros.h>

static struct scheduler *scheduler_of(const struct domain *domain)
{
    return &domain->region->control.scheduler;
}

static struct control *control_of(const struct domain *domain)
{
    return &domain->region->control;
}

/* As domain_lock, with the samples that are due handed in. They are taken outside the lock. Sets
 * `now`. */
static bool lock_and_sample(struct domain *domain, const struct demand *demand, uint64_t *now)
{
    struct region *const region = domain->region;
    const bool is_locked = domain_lock(domain);

    *now = os_now();
    if (!is_locked)
        return false;
    for (uint64_t due = control_samples_due(&region->control, demand, *now); due != 0;
         due &= due - 1) {
        const size_t home = (size_t)__builtin_ctzll(due);
        const dev_t disk = catalog_device_number(region, home);
        struct disk_sample sample;

        domain_unlock(domain);

        const char *const problem = disk_counters_read(&region->watches[home], disk, &sample);

        if (problem != NULL && demand != NULL && demand_yields(demand))
            WARN_ONCE(
                "cannot see how busy disk %u:%u is, since %s; there, direct I/O yields by its own "
                "latency, and buffered I/O cannot yield",
                major(disk), minor(disk), problem);
        if (!domain_lock(domain))
            return false;
        *now = os_now();
        control_report(&region->control, home, problem == NULL ? &sample : NULL, *now);
    }
    return true;
}

static void grant_unscheduled(struct permit *permit, uint64_t now)
{
    permit->grant = (struct grant){.at = now};
    permit->state = PERMIT_GRANTED;
}

bool permit_try(struct domain *domain, struct permit *permit, uint64_t now)
{
    assert(permit->state == PERMIT_IDLE);
    if (permit->demand.class_id == CLASS_BYPASS)
        grant_unscheduled(permit, now);
    else if (control_try_admit(control_of(domain), &permit->demand, now, &permit->grant))
        permit->state = PERMIT_GRANTED;
    return permit->state == PERMIT_GRANTED;
}

enum permit_state permit_queue(struct domain *domain, struct permit *permit,
                               const struct waiter *waiter)
{
    assert(permit->state == PERMIT_IDLE && permit->demand.class_id != CLASS_BYPASS);

    uint64_t now;

    if (!lock_and_sample(domain, &permit->demand, &now)) {
        grant_unscheduled(permit, now);
        return permit->state;
    }

    const enum queue_status status = control_submit(
        control_of(domain), &permit->demand, waiter->queue,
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
    const uint64_t alarm =
        lock_and_sample(domain, NULL, &now) ? domain_grant_and_watch(domain, id, now) : NEVER;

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
        permit->grant = control_force(control_of(domain), &permit->demand, now);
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

/* Takes the lock only if a queued request needs to hear of it. */
static void release(struct domain *domain, struct permit *permit, uint64_t at)
{
    uint64_t now;

    permit->state = PERMIT_IDLE;
    if (control_release(control_of(domain), &permit->demand, &permit->grant, at) &&
        lock_and_sample(domain, &permit->demand, &now))
        domain_grant_and_watch(domain, NO_REQUEST, now);
}

void permit_cancel(struct domain *domain, struct permit *permit)
{
    if (permit->state == PERMIT_QUEUED && domain_lock(domain)) {
        dequeue(domain, permit, os_now());
        domain_grant_and_unlock(domain);
    }
    if (permit->state == PERMIT_GRANTED) {
        release(domain, permit, 0);
        refund(domain, &permit->demand);
    }
    permit->state = PERMIT_IDLE;
}

uint64_t permit_done(struct domain *domain, struct permit *permit, struct completion completion)
{
    const struct demand *const demand = &permit->demand;

    assert(permit->state == PERMIT_GRANTED);
    release(domain, permit, completion.at);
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

void permit_note_own_flush(struct domain *domain, const struct demand *demand, uint64_t latency)
{
    uint64_t now;

    if (!lock_and_sample(domain, demand, &now))
        return;
    estimator_note_own_flush(&control_of_disk(control_of(domain), demand->device)->estimator,
                             latency, now);
    domain_grant_and_watch(domain, NO_REQUEST, now);
}

bool permit_has_company(struct domain *domain, const struct demand *demand)
{
    uint64_t now;

    if (!lock_and_sample(domain, demand, &now))
        return true;

    const bool has_company =
        estimator_has_company(&control_of_disk(control_of(domain), demand->device)->estimator);

    domain_grant_and_watch(domain, NO_REQUEST, now);
    return has_company;
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static void warn_of_target(struct region *region, uint8_t device,
                                                     uint16_t class_id, enum target_news news)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    const uint16_t owner = class_at(scheduler, class_id)->target_of;
    const dev_t disk = catalog_device_number(region, device_at(scheduler, device)->home);
    const struct class_name name = catalog_class_name(region, owner);
    if (news == TARGET_OUT_OF_REACH)
        log_line(LOG_WARN,
                 "class %s cannot meet its p99 of %s on disk %u:%u, whatever the classes that it "
                 "outranks do, so those only yield; raise the target",
                 name.text, figure_of_time(class_at(scheduler, owner)->p99).text, major(disk),
                 minor(disk));
    else
        WARN_ONCE("over %d classes have a p99 on disk %u:%u, so that of %s is not held; give one "
                  "to a parent of several",
                  TARGETS_PER_DISK, major(disk), minor(disk), name.text);
}

void permit_note_call(struct domain *domain, uint8_t device, uint16_t class_id,
                      struct timed_call call, uint64_t now)
{
    struct disk_control *const disk = control_of_disk(control_of(domain), device);

    if (!targets_note_call(scheduler_of(domain), disk->targets, class_id, call, now) ||
        !domain_lock(domain))
        return;

    const enum target_news news =
        targets_review(scheduler_of(domain), disk->targets, class_id, call.latency,
                       depth_ample_goal(&disk->estimator), now);

    domain_unlock(domain);
    if (news != TARGET_NO_NEWS)
        warn_of_target(domain->region, device, class_id, news);
}
