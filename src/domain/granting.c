#include "domain/granting.h"

#include "core/recovery.h"
#include "domain/lock.h"
#include "domain/wait_channel.h"
#include "os/clock.h"
#include "os/system.h"

/* A timekeeper this late may be stopped or in a signal handler, and is replaced. */
#define TIMEKEEPER_GRACE (2 * MILLISECOND)

static uint16_t channel_of(struct region *region, uint16_t slot)
{
    return request_at(&region->control.scheduler, slot)->owner.channel;
}

static void wake_owner(void *region, struct owner owner)
{
    channel_wake(region, owner.channel);
}

/* Returns whether the volunteer is now the timekeeper. */
static bool appoint_timekeeper(struct region *region, struct alarm alarm,
                               struct request_id volunteer, uint64_t now, struct wake_list *wakes)
{
    struct scheduler *const scheduler = &region->control.scheduler;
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

uint64_t domain_grant_and_watch(struct domain *domain, struct request_id volunteer, uint64_t now)
{
    struct region *const region = domain->region;
    struct wake_list wakes = {.count = 0};
    struct alarm alarm = {.at = NEVER};

    recovery_sweep(&region->control.scheduler, now, wake_owner, region);
    for (size_t granted = 0; granted < REQUEST_SLOTS; granted++) {
        const uint16_t slot = control_grant_next(&region->control, now, &alarm);

        if (slot == 0)
            break;
        if (slot != volunteer.slot ||
            scheduler_request_id(&region->control.scheduler, slot).serial != volunteer.serial)
            wake_list_add(region, &wakes, channel_of(region, slot));
    }

    const bool keeps_time = appoint_timekeeper(region, alarm, volunteer, now, &wakes);

    domain_unlock(domain);
    wake_list_flush(region, &wakes);
    return keeps_time ? alarm.at : NEVER;
}

void domain_grant_and_unlock(struct domain *domain)
{
    domain_grant_and_watch(domain, NO_REQUEST, os_now());
}
