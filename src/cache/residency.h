/* How many bytes of a range of a file are in the page cache, as cachestat(2) has it. */
#ifndef RWSCHED_CACHE_RESIDENCY_H
#define RWSCHED_CACHE_RESIDENCY_H

#include "core/units.h"

/* None is larger. The kernel writes a large folio whole, and drops none that a range covers in
 * part. */
#define LARGEST_FOLIO (2 * MIB)

/* Up to this, a file is worth neither a request of its own nor dropping. */
#define SMALL_FILE (256 * KIB)

struct range {
    uint64_t start;
    uint64_t end;
};

static inline uint64_t range_length(struct range range)
{
    return subtract_or_zero(range.end, range.start);
}

struct residency {
    uint64_t cached;
    uint64_t dirty;
    uint64_t in_writeback;
    bool is_known; /* only to the file's owner or a writer, from Linux 6.5, and not on an overlay */
};

struct residency residency_of(int fd, struct range range);

/* Drops what is clean of a range, and counts that for the job. */
void residency_drop(int fd, struct range range);

#endif
