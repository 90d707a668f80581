/* The kernel's counters for a disk, in /sys, which anybody may read. */
#ifndef RWSCHED_OS_DISK_COUNTERS_H
#define RWSCHED_OS_DISK_COUNTERS_H

#include "core/reading.h"

#include <sys/types.h>

/* The file stays open, at a high number, since it is read thousands of times a second. `slot` is
 * below MAX_DEVICES, and says where that descriptor is remembered. Returns NULL, or why there is no
 * reading. */
const char *disk_counters_read(size_t slot, dev_t disk, struct disk_reading *reading);

/* The bytes read and written so far. Keeps nothing open. */
bool disk_counters_bytes(dev_t disk, uint64_t bytes[DIRECTIONS]);

#endif
