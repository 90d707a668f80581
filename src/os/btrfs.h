/* Which disk a btrfs is on. Its files have an anonymous st_dev for each subvolume. One that spans
 * several disks counts as the one with the lowest number. */
#ifndef RWSCHED_OS_BTRFS_H
#define RWSCHED_OS_BTRFS_H

#include "os/system.h"

#include <sys/statfs.h>

/* The half of f_fsid that is the same in all subvolumes. */
static inline uint32_t btrfs_id(const struct statfs *file_system)
{
    return (uint32_t)file_system->f_fsid.__val[0];
}

/* Returns false if /sys does not know the file system. */
bool btrfs_disk(uint32_t id, dev_t *disk);

/* Visits each mounted btrfs that has a member on `member_disk`. */
void btrfs_for_each_on(dev_t member_disk, void (*visit)(uint32_t id, dev_t disk, void *argument),
                       void *argument);

/* Visits the members of the btrfs that counts as that disk, and returns how many those are. */
size_t btrfs_for_each_member(dev_t disk, void (*visit)(dev_t member, void *argument),
                             void *argument);

#endif
