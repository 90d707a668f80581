#include "domain/other_io.h"

#include "domain/catalog.h"
#include "os/disk_counters.h"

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
