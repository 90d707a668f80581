/* The kernel's counters for a disk, in /sys, which anybody may read.
 *
 * They are those of the disks that the data really reaches. A volume's own omit what other volumes
 * send to its members, and count no flushes. A btrfs has none but its members'. A loop device's
 * writes may end in the page cache of the file below it. */
#ifndef RWSCHED_OS_DISK_COUNTERS_H
#define RWSCHED_OS_DISK_COUNTERS_H

#include "control/estimator.h"

#include <sys/types.h>

enum {
    MAX_MEMBERS = 16,
};

/* Where to find them. Any thread may fill one in, and a mixture of two is harmless. */
struct disk_watch {
    _Atomic uint64_t disk;
    _Atomic uint64_t review_at;
    _Atomic uint64_t
        volume; /* whose counters show our requests as we sent them; 0 for a btrfs of several */
    _Atomic uint64_t members[MAX_MEMBERS];
    _Atomic uint64_t loop; /* a loop device on the way that writes to the page cache; or 0 */
    _Atomic uint32_t member_count;
    _Atomic uint32_t largest_request;
    _Atomic uint32_t longest_hint; /* of POSIX_FADV_WILLNEED, that the kernel acts on in full */
    _Atomic uint8_t has_write_cache;
    _Atomic uint8_t lacks_statistics;
};

/* Fills it in, unless that was done lately. */
void disk_watch_review(struct disk_watch *watch, dev_t disk);

/* Keeps no descriptor, which the program would see. Returns NULL, or why there is no sample. */
const char *disk_counters_read(struct disk_watch *watch, dev_t disk, struct disk_sample *sample);

/* Adds the numbers of a file `stat` to the sample. Returns the time that the disk has been busy, or
 * NEVER if they are too few. */
uint64_t disk_counters_parse(const char *text, struct disk_sample *sample);

/* The bytes read and written so far. */
bool disk_counters_bytes(dev_t disk, uint64_t bytes[DIRECTIONS]);

#endif
