#include "domain/lookout.h"

#include "core/yield.h"
#include "domain/lock.h"
#include "os/disk_counters.h"
#include "os/log.h"
#include "os/system.h"

#include <sys/sysmacros.h>

static size_t home_of(struct domain *domain, size_t device)
{
    return device_at(&domain->region->scheduler, device)->home % MAX_DEVICES;
}

static dev_t disk_of(struct domain *domain, size_t device)
{
    return domain->region->catalog.layout.devices[home_of(domain, device)].number;
}

const char *lookout_read(struct domain *domain, size_t device, struct disk_reading *reading)
{
    return disk_counters_read(home_of(domain, device), disk_of(domain, device), reading);
}

static void warn_of_blindness(struct domain *domain, size_t device, const char *problem)
{
    WARN_ONCE("cannot see how busy disk %u:%u is, since %s; there, direct I/O yields by its own "
              "latency, and buffered I/O cannot yield",
              major(disk_of(domain, device)), minor(disk_of(domain, device)), problem);
}

bool lookout_lock(struct domain *domain, struct occasion occasion, uint64_t *now)
{
    struct scheduler *const scheduler = &domain->region->scheduler;
    const bool is_locked = domain_lock(domain);

    *now = os_now();
    if (!is_locked)
        return false;
    for (uint64_t due = looking_due(scheduler, occasion, *now); due != 0; due &= due - 1) {
        const size_t device = (size_t)__builtin_ctzll(due);
        struct disk_reading reading;

        domain_unlock(domain);

        const char *const problem = lookout_read(domain, device, &reading);

        if (problem != NULL && occasion.demand != NULL && demand_yields(occasion.demand) &&
            occasion.demand->device == device)
            warn_of_blindness(domain, device, problem);
        if (!domain_lock(domain))
            return false;
        *now = os_now();
        looking_report(scheduler, device, problem == NULL ? &reading : NULL, *now);
    }
    return true;
}
