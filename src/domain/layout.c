#include "domain/layout.h"

#include "os/system.h"

static size_t disk_count(const struct layout *layout)
{
    return min_u64(layout->disk_count, MAX_DISKS);
}

static size_t position_of(const struct layout *layout, dev_t disk)
{
    size_t position = 0;

    while (position < disk_count(layout) && layout->disks[position].number != disk)
        position++;
    return position;
}

int layout_find(const struct layout *layout, dev_t disk)
{
    const size_t position = position_of(layout, disk);

    return position < disk_count(layout) ? layout->disks[position].device % MAX_DEVICES : NO_ROOM;
}

static bool attach(struct layout *layout, dev_t disk, int device)
{
    const size_t position = position_of(layout, disk);

    if (device == NO_ROOM || position >= MAX_DISKS)
        return false;
    layout->disks[position] = (struct disk_entry){.number = disk, .device = (uint16_t)device};
    layout->disk_count = (uint32_t)max_u64(disk_count(layout), position + 1);
    return true;
}

static size_t free_devices(const struct layout *layout)
{
    size_t count = subtract_or_zero(MAX_DEVICES, layout->device_count);

    for (size_t device = 0; device < min_u64(layout->device_count, MAX_DEVICES); device++)
        count += layout->devices[device].role == ROLE_FREE;
    return count;
}

static int add_device(struct layout *layout, struct device_entry entry)
{
    uint32_t device = 0;

    while (device < min_u64(layout->device_count, MAX_DEVICES) &&
           layout->devices[device].role != ROLE_FREE)
        device++;
    if (device >= MAX_DEVICES)
        return NO_ROOM;
    layout->devices[device] = entry;
    layout->device_count = (uint32_t)max_u64(layout->device_count, device + 1);
    return (int)device;
}

int layout_device_for(struct layout *layout, dev_t disk)
{
    int device = layout_find(layout, disk);

    if (device == NO_ROOM && disk_count(layout) < MAX_DISKS) {
        device = add_device(layout,
                            (struct device_entry){.number = disk, .settings = layout->any_device});
        attach(layout, disk, device);
    }
    return device;
}

void layout_retire(struct layout *layout, size_t device)
{
    size_t kept = 0;

    for (size_t i = 0; i < disk_count(layout); i++) {
        if (layout->disks[i].device != device)
            layout->disks[kept++] = layout->disks[i];
    }
    layout->disk_count = (uint32_t)kept;
    layout->devices[device % MAX_DEVICES].role = ROLE_RETIRED;
}

/* Takes over the device that is shown by this disk's number, and so its counters. */
static int inherit(struct layout *layout, const struct layout *old, dev_t disk)
{
    const int device = layout_find(old, disk);

    if (device == NO_ROOM || old->devices[device].number != disk ||
        layout->devices[device].role != ROLE_RETIRED)
        return NO_ROOM;
    layout->devices[device] = (struct device_entry){.number = disk};
    return device;
}

/* Two lines have turned out to name one disk. */
static void merge(struct layout *layout, int device, int other)
{
    for (size_t i = 0; i < disk_count(layout); i++) {
        if (layout->disks[i].device == other)
            layout->disks[i].device = (uint16_t)device;
    }
    settings_override(&layout->devices[device].settings, &layout->devices[other].settings);
    layout->devices[other].role = ROLE_RETIRED;
}

static bool plan_group(struct layout *layout, const struct layout *old, struct disk_list list,
                       const struct settings *settings)
{
    int device = NO_ROOM;

    /* Two names may turn out to be one disk. The later line then overrides the earlier's keys. */
    for (size_t i = 0; i < list.count; i++) {
        const int found = layout_find(layout, list.disks[i]);

        if (device == NO_ROOM)
            device = found;
        else if (found != NO_ROOM && found != device)
            merge(layout, device, found);
    }
    for (size_t i = 0; i < list.count && device == NO_ROOM; i++)
        device = inherit(layout, old, list.disks[i]);
    if (device == NO_ROOM)
        device = add_device(layout, (struct device_entry){.number = list.disks[0]});
    for (size_t i = 0; i < list.count; i++) {
        if (!attach(layout, list.disks[i], device))
            return false;
    }
    layout->devices[device].is_named = true;
    settings_override(&layout->devices[device].settings, settings);
    return true;
}

const struct device_rule *layout_plan(struct layout *layout, const struct layout *old,
                                      const struct rules *rules, const struct disk_list *lists)
{
    *layout = *old;
    layout->disk_count = 0;
    for (size_t device = 0; device < MAX_DEVICES; device++) {
        if (layout_is_home(layout, device))
            layout->devices[device].role = ROLE_RETIRED;
    }
    layout->any_device = (struct settings){.given = 0};
    for (size_t i = 0; i < rules->device_count; i++) {
        const struct device_rule *const rule = &rules->devices[i];

        if (strcmp(rule->where, "*") == 0)
            layout->any_device = rule->settings;
        else if (lists[i].count > 0 && !plan_group(layout, old, lists[i], &rule->settings))
            return rule;
    }
    /* A disk that has left a group gets a new device when it is next used. */
    for (size_t i = 0; i < disk_count(old); i++) {
        const dev_t disk = old->disks[i].number;
        const int device =
            layout_find(layout, disk) == NO_ROOM ? inherit(layout, old, disk) : NO_ROOM;

        if (attach(layout, disk, device))
            layout->devices[device].settings = layout->any_device;
        else if (device != NO_ROOM)
            layout->devices[device].role = ROLE_RETIRED;
    }
    return NULL;
}

static struct lanes wanted_lanes(const struct settings *settings, size_t home)
{
    const bool has_model = settings_has(settings, DEVICE_READ_IOPS);
    uint64_t groups =
        has_model && settings_has(settings, DEVICE_GROUPS) ? settings->value[DEVICE_GROUPS] : 1;
    const bool is_by_node = groups == GROUP_FOR_EACH_NODE;

    if (is_by_node)
        groups = os_node_count();
    return (struct lanes){
        .groups = (uint8_t)min_u64(groups, MAX_GROUPS),
        .is_duplex = has_model && settings->value[DEVICE_DUPLEX] != 0,
        .is_by_node = is_by_node,
        .devices = {(uint8_t)home},
    };
}

/* A device keeps its lanes for as long as it lasts, in case it is divided again. */
static bool find_lanes(struct layout *layout, struct lanes *lanes)
{
    const size_t wanted = (size_t)lanes->groups * (lanes->is_duplex ? DIRECTIONS : 1);
    const uint8_t home = lanes->devices[0];
    size_t found = 1;

    for (size_t i = 0; i < min_u64(layout->device_count, MAX_DEVICES) && found < wanted; i++) {
        if (layout->devices[i].role == ROLE_LANE && layout->devices[i].home == home)
            lanes->devices[found++] = (uint8_t)i;
    }
    if (found < wanted && wanted - found > free_devices(layout)) {
        *lanes = (struct lanes){.groups = 1, .devices = {home}};
        return false;
    }
    while (found < wanted)
        lanes->devices[found++] = (uint8_t)add_device(
            layout, (struct device_entry){
                        .number = layout->devices[home].number, .role = ROLE_LANE, .home = home});
    return true;
}

static void free_retired(struct layout *layout, struct scheduler *scheduler,
                         struct counters *counters, uint64_t now)
{
    const size_t count = min_u64(layout->device_count, MAX_DEVICES);

    for (size_t device = 0; device < count; device++) {
        struct device_entry *const entry = &layout->devices[device];

        if (entry->role == ROLE_LANE && !layout_is_home(layout, entry->home)) {
            scheduler_reset_device(scheduler, device, true, now);
            entry->role = ROLE_FREE;
        } else if (entry->role == ROLE_RETIRED) {
            scheduler_reset_device(scheduler, device, false, now);
            counters_move_device(counters, device, layout_find(layout, entry->number));
            entry->role = ROLE_FREE;
        }
    }
}

bool layout_commit(struct layout *layout, struct scheduler *scheduler, struct counters *counters,
                   uint64_t now)
{
    const struct device_config blank = device_config_default(NULL);
    bool has_room = true;

    free_retired(layout, scheduler, counters, now);
    for (size_t device = 0; device < min_u64(layout->device_count, MAX_DEVICES); device++) {
        if (!layout_is_home(layout, device))
            continue;

        const struct device_config config =
            settings_device_config(&layout->devices[device].settings);
        struct lanes lanes = wanted_lanes(&layout->devices[device].settings, device);

        has_room &= find_lanes(layout, &lanes);
        while (scheduler->device_count < layout->device_count &&
               scheduler_add_device(scheduler, &blank, now) != NO_ROOM) {
        }
        scheduler_divide_device(scheduler, &lanes, &config, now);
    }
    return has_room;
}
