/* Which disk a btrfs is on. Its files have an anonymous st_dev for each subvolume. One that spans
 * several disks counts as the one with the lowest number. */
#ifndef RWSCHED_OS_BTRFS_H
#define RWSCHED_OS_BTRFS_H

#include "os/disk.h"
#include "os/system.h"

#include <sys/statfs.h>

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
