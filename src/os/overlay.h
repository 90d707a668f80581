/* Which directory under an overlay holds a file's data. */
#ifndef RWSCHED_OS_OVERLAY_H
#define RWSCHED_OS_OVERLAY_H

#include "os/mounts.h"

#include <sys/statfs.h>

/* Returns an O_PATH descriptor of something on the file system that holds the data, or -1.
 * `file_system` is the overlay's. `is_mixed` is set if the overlay's layers are on several file
 * systems. */
int overlay_open_layer(const struct mount_table *mounts, int fd, const struct stat *status,
                       const struct statfs *file_system, bool *is_mixed);

#endif
