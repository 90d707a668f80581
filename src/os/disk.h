/* Block devices, as /sys shows them: which disk each is part of.
 *
 * A partition's disk is the one that it is on. So is that of a device-mapper or md device whose
 * members all lead to one disk. One that spans several disks is itself a disk, an array. */
#ifndef RWSCHED_OS_DISK_H
#define RWSCHED_OS_DISK_H

#include "os/system.h"

#include <sys/statfs.h>

/* Whether `text` is MAJ:MIN. */
bool disk_parse_number(const char *text, dev_t *device);

/* Reads a file of /sys that holds MAJ:MIN. */
bool disk_read_number(const char *path, dev_t *device);

/* A file of the device's in /sys, whose name starts with a slash. */
bool disk_read_attribute(dev_t device, const char *name, char *value, size_t size);

/* Returns false, and gives the device itself, if /sys does not know it. */
bool disk_beneath(dev_t device, dev_t *disk);

enum {
    MAX_DISK_SET = 64,
};

/* Each is there once, and any that finds no room is left out. */
struct disk_set {
    size_t count;
    dev_t devices[MAX_DISK_SET];
};

void disk_set_add(struct disk_set *set, dev_t device);

/* Adds the whole disks at the bottom of a device: its own, or its members'. */
void disk_add_leaves(struct disk_set *set, dev_t device);

/* The file that a loop device is on. Returns false for any other device. */
bool disk_loop_file(dev_t device, char *path, size_t size);

/* Visits a device, its partitions, and all that is built on any of those. */
void disk_for_each_above(dev_t device, void (*visit)(dev_t device, void *argument), void *argument);

/* Whether /sys is there and has no such device; or, if asked, has it with no size, as a loop device
 * is once detached. */
bool disk_is_absent(dev_t device, bool or_empty);

/* Which disk a btrfs is on. Its files have an anonymous st_dev for each subvolume. One that spans
 * several disks counts as the one with the lowest number. */

/* The half of f_fsid that is the same in all subvolumes. */
static inline uint32_t btrfs_id(const struct statfs *file_system)
{
    return (uint32_t)file_system->f_fsid.__val[0];
}

struct btrfs {
    uint32_t id;
    dev_t disk;
    struct disk_set members;
};

/* Steps through those that are mounted, as os_next_name does. */
struct listing btrfs_list(void);
bool btrfs_next(struct listing *all, struct btrfs *btrfs);

#endif
