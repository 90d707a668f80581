#include "domain/disks.h"

#include "domain/catalog.h"
#include "domain/lock.h"
#include "os/clock.h"
#include "os/disk_counters.h"

/* Two file systems have this size. */
#define AMBIGUOUS UINT64_MAX

/* The table is a cache with one place for each hash, and a few after it. */
enum {
    ALIAS_PROBES = 8,
};

static struct alias *find_alias(struct region *region, uint64_t key)
{
    const size_t first = (key * SCATTER) >> 32;

    for (size_t i = 0; i < ALIAS_PROBES; i++) {
        struct alias *const alias = &region->catalog.aliases[(first + i) % MAX_ALIASES];

        if (alias->key == key || alias->key == 0)
            return alias;
    }
    return &region->catalog.aliases[first % MAX_ALIASES];
}

static void remember(struct region *region, const struct location *location)
{
    for (enum alias_kind kind = 0; kind < ALIAS_KINDS; kind++) {
        const uint64_t key = location->aliases[kind];
        struct alias *const alias = find_alias(region, key);
        const bool is_ambiguous =
            kind == ALIAS_SIZE && alias->key == key && alias->disk != location->disk;

        if (key != 0)
            *alias = (struct alias){key, is_ambiguous ? AMBIGUOUS : location->disk};
    }
}

static void recall(struct region *region, struct location *location)
{
    /* Where there is an exact name, a likeness in size means nothing. */
    const uint64_t key =
        location->aliases[location->aliases[ALIAS_EXACT] != 0 ? ALIAS_EXACT : ALIAS_SIZE];
    const struct alias alias = *find_alias(region, key);

    if (key != 0 && alias.key == key && alias.disk != AMBIGUOUS) {
        location->disk = alias.disk;
        location->is_guess = false;
    }
}

dev_t disks_resolve(struct domain *domain, struct location *location)
{
    if (domain_lock(domain)) {
        if (location->is_guess)
            recall(domain->region, location);
        else
            remember(domain->region, location);
        domain_unlock(domain);
    }
    return location->disk;
}

struct naming {
    struct domain *domain;
    dev_t *disks;
    size_t count;
    size_t capacity;
};

static void add_named(const struct location *found, void *argument)
{
    struct naming *const naming = argument;
    struct location location = *found;
    const dev_t disk = disks_resolve(naming->domain, &location);

    for (size_t i = 0; i < naming->count; i++) {
        if (naming->disks[i] == disk)
            return;
    }
    if (naming->count < naming->capacity)
        naming->disks[naming->count++] = disk;
}

size_t disks_named(struct domain *domain, const char *where, dev_t *disks, size_t capacity,
                   const char **problem)
{
    struct naming naming = {.domain = domain, .capacity = capacity};
    struct location location;

    naming.disks = disks;
    *problem = storage_locate_name(where, &location);
    if (location.storage != STORAGE_NONE)
        add_named(&location, &naming);
    if (naming.count != 0 && *problem == NULL)
        storage_for_each_on(disks[0], add_named, &naming);
    return naming.count;
}

static bool is_named(struct region *region, size_t device)
{
    struct scheduler *const scheduler = &region->control.scheduler;

    for (size_t id = 0; id < catalog_class_count(region); id++) {
        if (limits_are_set(
                &node_limits(scheduler, node_at(device_at(scheduler, device), id))->config))
            return true;
    }
    return region->catalog.layout.devices[device].is_named;
}

bool disks_may_be_missed(struct region *region, size_t device)
{
    for (size_t other = 0; other < catalog_device_count(region); other++) {
        if (layout_is_home(&region->catalog.layout, other) && is_named(region, other))
            return !is_named(region, device % MAX_DEVICES);
    }
    return false;
}

/* A disk that the rules name keeps its place, since it may come back. One that only this process
 * cannot see, in another's mounts, loses its counters, and gets a new place on its next use. */
static void reclaim(struct domain *domain)
{
    struct region *const region = domain->region;
    struct layout *const layout = &region->catalog.layout;

    for (size_t tried = 0; tried < MAX_DEVICES; tried++) {
        const size_t device = ++region->catalog.last_reclaimed % MAX_DEVICES;
        const dev_t disk = layout->devices[device].number;

        /* Asking the system takes too long for the lock to be held. */
        if (!layout_is_home(layout, device) || is_named(region, device) || !storage_is_gone(disk) ||
            !domain_lock(domain))
            continue;
        if (layout->devices[device].number == disk) {
            layout_retire(layout, device);
            layout_commit(layout, &region->control.scheduler, &region->counters, os_now());
            region->catalog.generation++;
        }
        domain_unlock(domain);
        return;
    }
}

static int find_or_add(struct domain *domain, dev_t disk)
{
    struct region *const region = domain->region;
    struct layout *const layout = &region->catalog.layout;

    if (!domain_lock(domain))
        return NO_ROOM;

    const bool is_new = layout_find(layout, disk) == NO_ROOM;
    const int device = layout_device_for(layout, disk);

    if (is_new && device != NO_ROOM)
        layout_commit(layout, &region->control.scheduler, &region->counters, os_now());
    domain_unlock(domain);
    return device;
}

int disks_device_for(struct domain *domain, dev_t disk)
{
    const int device = find_or_add(domain, disk);

    if (device != NO_ROOM || domain_lock_is_mine())
        return device;
    reclaim(domain);
    return find_or_add(domain, disk);
}

/* The counter wraps, so this may be "negative". */
static bool count_others(struct region *region, size_t device, uint64_t bytes[DIRECTIONS])
{
    if (!disk_counters_bytes(catalog_device_number(region, device), bytes))
        return false;
    for (size_t id = 0; id < catalog_class_count(region); id++) {
        const struct pair_counters *const pair = counters_find(&region->counters, device, id);

        for (size_t dir = 0; pair != NULL && dir < DIRECTIONS; dir++)
            bytes[dir] -= pair->directions[dir].disk_bytes;
    }
    return true;
}

void other_io_start(struct region *region, size_t device)
{
    struct disk_baseline *const baseline = &region->baselines[device % MAX_DEVICES];
    const dev_t disk = catalog_device_number(region, device);

    if (baseline->disk != disk && count_others(region, device, baseline->bytes))
        baseline->disk = disk;
}

bool other_io_traffic(struct region *region, size_t device, uint64_t bytes[DIRECTIONS])
{
    const struct disk_baseline *const baseline = &region->baselines[device % MAX_DEVICES];

    if (!layout_is_home(&region->catalog.layout, device) ||
        baseline->disk != catalog_device_number(region, device) ||
        !count_others(region, device, bytes))
        return false;
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        bytes[dir] = wrap_max(bytes[dir], baseline->bytes[dir]) - baseline->bytes[dir];
    return true;
}
