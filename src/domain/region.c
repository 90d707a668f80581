#include "domain/region.h"

#include "core/scheduler.h"
#include "domain/catalog.h"
#include "os/system.h"

bool domain_create_private(struct domain *domain)
{
    *domain =
        (struct domain){.region = os_map(sizeof *domain->region), .member = (uint32_t)os_pid()};
    if (domain->region == NULL)
        return false;
    catalog_init(domain->region);
    return true;
}

void domain_close(struct domain *domain)
{
    os_unmap(domain->region, sizeof *domain->region);
    domain->region = NULL;
}

void domain_forget_parent(struct domain *domain)
{
    struct region *const region = domain->region;

    domain->member = (uint32_t)os_pid();
    if (domain->is_shared)
        return;
    region->lock = 0;
    recovery_forget_requests(&region->control.scheduler);
    for (size_t device = 0; device < region->control.scheduler.device_count; device++)
        bucket_drop_leases(&device_at(&region->control.scheduler, device)->bucket);
    counters_clear(&region->counters);
}

/* Processes built from different versions of this code may map one region. Every version reads the
 * header to say why it refuses another, and refuses a region of another size by itself. */
_Static_assert(sizeof(struct region_header) == 40 && offsetof(struct region_header, version) == 8 &&
                   offsetof(struct region_header, size) == 16,
               "the header must never change");
/* A lock inside an atomic would be one process's own. */
_Static_assert(ATOMIC_LONG_LOCK_FREE == 2, "the region's atomics must be free of locks");
