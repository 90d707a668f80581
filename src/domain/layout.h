/* Which disks share which of a scheduler's devices, and each device's settings. It is plain data,
 * so a change can be tried on a copy and applied only if all of it fits. */
#ifndef RWSCHED_DOMAIN_LAYOUT_H
#define RWSCHED_DOMAIN_LAYOUT_H

#include "domain/counters.h"
#include "rules/rules.h"

#include <sys/types.h>

struct disk_entry {
    uint64_t number;
    uint16_t device;
};

enum device_role {
    ROLE_HOME,    /* of one or more disks */
    ROLE_LANE,    /* of the device `home` */
    ROLE_RETIRED, /* until the layout is committed */
    ROLE_FREE,
};

struct device_entry {
    uint64_t
        number; /* by which it is shown: always one of its own disks, and so no other device's */
    struct settings settings;
    uint8_t role;
    uint8_t is_named; /* by a device line */
    uint8_t home;
};

struct layout {
    uint32_t disk_count;
    uint32_t device_count;
    struct settings any_device; /* from `device *` */
    struct disk_entry disks[MAX_DISKS];
    struct device_entry devices[MAX_DEVICES];
};

/* What a WHERE stands for on this machine. */
struct disk_list {
    const dev_t *disks;
    size_t count;
};

static inline bool layout_is_home(const struct layout *layout, size_t device)
{
    return device < min_u64(layout->device_count, MAX_DEVICES) &&
           layout->devices[device].role == ROLE_HOME;
}

/* NO_ROOM if the disk is not known. */
int layout_find(const struct layout *layout, dev_t disk);

/* Adds the disk if it is new, with the settings of `device *`. Or returns NO_ROOM. */
int layout_device_for(struct layout *layout, dev_t disk);

/* Lays out the rules' devices, whose disks are in `lists`. Disks keep the devices that they have in
 * `old` where they can, and so their counters. Returns the rule that found no room, or NULL. */
const struct device_rule *layout_plan(struct layout *layout, const struct layout *old,
                                      const struct rules *rules, const struct disk_list *lists);

/* Takes a device from its disks, and its lanes from it. */
void layout_retire(struct layout *layout, size_t device);

/* Frees the retired devices. The counters of one go to the device that now has its disk, if any
 * does. Makes the scheduler agree, disturbing only the devices that differ. Adds the lanes that
 * `duplex` and `groups` need; a device for which there is no room stays undivided, and this returns
 * false. */
bool layout_commit(struct layout *layout, struct scheduler *scheduler, struct counters *counters,
                   uint64_t now);

#endif
