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

static int add_device(struct layout *layout, struct device_entry entry)
{
    const uint32_t device = layout->device_count;

    if (device >= MAX_DEVICES)
        return NO_ROOM;
    layout->devices[device] = entry;
    layout->device_count = device + 1;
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

/* Takes over the device that the disk had before, unless another has. */
static int inherit(struct layout *layout, const struct layout *old, struct device_entry entry,
                   uint64_t *taken)
{
    const int device = layout_find(old, entry.number);

    if (device == NO_ROOM || (*taken >> device & 1))
        return NO_ROOM;
    *taken |= UINT64_C(1) << device;
    layout->devices[device] = entry;
    return device;
}

static bool plan_group(struct layout *layout, const struct layout *old, struct disk_list list,
                       const struct settings *settings, uint64_t *taken)
{
    const struct device_entry entry = {.number = list.disks[0]};
    int device = NO_ROOM;

    /* Two names may turn out to be one disk. The later line then overrides the earlier's keys. */
    for (size_t i = 0; i < list.count && device == NO_ROOM; i++)
        device = layout_find(layout, list.disks[i]);
    if (device == NO_ROOM)
        device = inherit(layout, old, entry, taken);
    if (device == NO_ROOM)
        device = add_device(layout, entry);
    for (size_t i = 0; i < list.count; i++) {
        if (!attach(layout, list.disks[i], device))
            return false;
    }
    settings_override(&layout->devices[device].settings, settings);
    return true;
}

const struct device_rule *layout_plan(struct layout *layout, const struct layout *old,
                                      const struct rules *rules, const struct disk_list *lists)
{
    uint64_t taken = 0;

    *layout = *old;
    layout->disk_count = 0;
    layout->any_device = (struct settings){.given = 0};
    for (size_t i = 0; i < rules->device_count; i++) {
        const struct device_rule *const rule = &rules->devices[i];

        if (strcmp(rule->where, "*") == 0)
            layout->any_device = rule->settings;
        else if (lists[i].count > 0 && !plan_group(layout, old, lists[i], &rule->settings, &taken))
            return rule;
    }
    /* A disk that finds its device taken gets a new one when it is next used. */
    for (size_t i = 0; i < disk_count(old); i++) {
        const struct device_entry entry = {.number = old->disks[i].number,
                                           .settings = layout->any_device};

        if (layout_find(layout, entry.number) == NO_ROOM)
            attach(layout, entry.number, inherit(layout, old, entry, &taken));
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

/* Lanes are never given back, but a device that is divided again gets its old ones. */
static bool find_lanes(struct layout *layout, struct lanes *lanes)
{
    const size_t wanted = (size_t)lanes->groups * (lanes->is_duplex ? DIRECTIONS : 1);
    const uint8_t home = lanes->devices[0];
    size_t found = 1;

    for (size_t i = 0; i < min_u64(layout->device_count, MAX_DEVICES) && found < wanted; i++) {
        if (layout->devices[i].is_lane && layout->devices[i].home == home)
            lanes->devices[found++] = (uint8_t)i;
    }
    if (found < wanted && layout->device_count + (wanted - found) > MAX_DEVICES) {
        *lanes = (struct lanes){.groups = 1, .devices = {home}};
        return false;
    }
    while (found < wanted)
        lanes->devices[found++] = (uint8_t)add_device(
            layout, (struct device_entry){
                        .number = layout->devices[home].number, .is_lane = true, .home = home});
    return true;
}

bool layout_commit(struct layout *layout, struct scheduler *scheduler, uint64_t now)
{
    const struct device_config blank = device_config_default(NULL);
    bool has_room = true;

    for (size_t device = 0; device < min_u64(layout->device_count, MAX_DEVICES); device++) {
        if (layout->devices[device].is_lane)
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
