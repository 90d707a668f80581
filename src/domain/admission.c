#include "domain/admission.h"

#include "core/recovery.h"
#include "domain/lock.h"
#include "domain/wait_channel.h"
#include "os/system.h"

/* A timekeeper this late may be stopped or in a signal handler, and is replaced. */
#define TIMEKEEPER_GRACE (2 * MILLISECOND)

static const struct request_id no_request = {0};

static uint16_t channel_of(struct region *region, uint16_t slot)
{
    return request_at(&region->scheduler, slot)->owner.channel;
}

/* Returns whether the volunteer is now the timekeeper. */
static bool appoint_timekeeper(struct region *region, struct alarm alarm,
                               struct request_id volunteer, uint64_t now, struct wake_list *wakes)
{
    struct scheduler *const scheduler = &region->scheduler;
    struct timekeeper *const keeper = &region->timekeeper;
    const bool is_covered = scheduler_is_waiting(scheduler, keeper->id) &&
                            keeper->wakes_at <= alarm.at &&
                            keeper->wakes_at + TIMEKEEPER_GRACE > now;

    if (alarm.at == NEVER) {
        *keeper = (struct timekeeper){0};
        return false;
    }
    if (scheduler_is_waiting(scheduler, volunteer) &&
        (!is_covered || keeper->wakes_at <= now ||
         channel_of(region, keeper->id.slot) == channel_of(region, volunteer.slot))) {
        *keeper = (struct timekeeper){volunteer, alarm.at};
        return true;
    }
    if (!is_covered) {
        *keeper = (struct timekeeper){scheduler_request_id(scheduler, alarm.slot), alarm.at};
        wake_list_add(region, wakes, channel_of(region, alarm.slot));
    }
    return false;
}

static uint64_t grant_and_unlock(struct domain *domain, struct request_id volunteer, uint64_t now)
{
    struct region *const region = domain->region;
    struct wake_list wakes = {.count = 0};
    struct alarm alarm = {.at = NEVER};

    /* Those evicted by mistake need to hear of it. */
    if (recovery_sweep(&region->scheduler, now))
        channel_wake_all(region);
    for (size_t granted = 0; granted < REQUEST_SLOTS; granted++) {
        const uint16_t slot = scheduler_grant_next(&region->scheduler, now, &alarm);

        if (slot == 0)
            break;
        if (slot != volunteer.slot ||
            scheduler_request_id(&region->scheduler, slot).serial != volunteer.serial)
            wake_list_add(region, &wakes, channel_of(region, slot));
    }

    const bool keeps_time = appoint_timekeeper(region, alarm, volunteer, now, &wakes);

    domain_unlock(domain);
    wake_list_flush(region, &wakes);
    return keeps_time ? alarm.at : NEVER;
}

void domain_grant_and_unlock(struct domain *domain)
{
    grant_and_unlock(domain, no_request, os_now());
}

bool domain_try_admit(struct domain *domain, const struct demand *demand, uint64_t now,
                      struct grant *grant)
{
    struct scheduler *const scheduler = &domain->region->scheduler;

    if (scheduler_try_admit(scheduler, demand, now, grant))
        return true;
    if (!scheduler_is_limited(scheduler, demand) || !domain_lock(domain))
        return false;

    const bool is_granted = scheduler_try_admit_limited(scheduler, demand, now, grant);

    domain_unlock(domain);
    return is_granted;
}

enum queue_status domain_submit(struct domain *domain, const struct submission *submission,
                                struct request_id *id, struct grant *grant)
{
    if (!domain_lock(domain)) {
        *grant = (struct grant){.at = os_now()};
        return QUEUE_GRANTED;
    }

    const uint64_t now = os_now();
    const enum queue_status status =
        scheduler_submit(&domain->region->scheduler, &submission->demand, submission->queue,
                         (struct owner){domain->member, submission->channel}, now, id, grant);

    if (status == QUEUE_WAITING && submission->will_watch)
        domain_unlock(domain);
    else
        grant_and_unlock(domain, no_request, now);
    return status;
}

uint64_t domain_watch(struct domain *domain, struct request_id id)
{
    return domain_lock(domain) ? grant_and_unlock(domain, id, os_now()) : NEVER;
}

struct grant domain_force(struct domain *domain, const struct demand *demand)
{
    return domain_hurry(domain, demand, no_request);
}

struct grant domain_hurry(struct domain *domain, const struct demand *demand, struct request_id id)
{
    struct scheduler *const scheduler = &domain->region->scheduler;
    struct grant grant = {.at = os_now()};

    if (!domain_lock(domain))
        return grant;

    const uint64_t now = os_now();

    if (!scheduler_withdraw(scheduler, id, now, &grant))
        grant = scheduler_force(scheduler, demand, now);
    grant_and_unlock(domain, no_request, now);
    return grant;
}

void domain_withdraw(struct domain *domain, const struct demand *demand, struct request_id id)
{
    struct grant grant;

    if (!domain_lock(domain))
        return;

    const bool was_granted = scheduler_withdraw(&domain->region->scheduler, id, os_now(), &grant);

    domain_grant_and_unlock(domain);
    if (was_granted)
        domain_cancel(domain, demand, &grant);
}

/* Returns whether it took the lock, because others wait for this completion. */
static bool release(struct domain *domain, const struct demand *demand, const struct grant *grant,
                    uint64_t *now)
{
    struct scheduler *const scheduler = &domain->region->scheduler;

    if (!scheduler_release(scheduler, demand, grant) || !domain_lock(domain))
        return false;
    *now = os_now();
    scheduler_note_completion(scheduler, demand, grant, *now);
    return true;
}

void domain_complete(struct domain *domain, const struct demand *demand, const struct grant *grant)
{
    uint64_t now;

    if (release(domain, demand, grant, &now))
        grant_and_unlock(domain, no_request, now);
}

void domain_complete_quietly(struct domain *domain, const struct demand *demand,
                             const struct grant *grant)
{
    uint64_t now;

    if (release(domain, demand, grant, &now))
        domain_unlock(domain);
}

void domain_cancel(struct domain *domain, const struct demand *demand, const struct grant *grant)
{
    domain_complete(domain, demand, grant);
    domain_refund_exactly(domain, demand);
}

void domain_refund(struct domain *domain, const struct demand *demand, uint64_t used)
{
    struct demand unused = *demand;

    unused.disk = (struct ticket){.bytes = (uint32_t)subtract_or_zero(demand->disk.bytes, used)};
    unused.limited =
        (struct ticket){.bytes = (uint32_t)subtract_or_zero(demand->limited.bytes, used)};
    if (unused.disk.bytes != 0 || unused.limited.bytes != 0)
        domain_refund_exactly(domain, &unused);
}

void domain_refund_exactly(struct domain *domain, const struct demand *unused)
{
    if (!domain_lock(domain))
        return;
    scheduler_refund(&domain->region->scheduler, unused, os_now());
    domain_grant_and_unlock(domain);
}
