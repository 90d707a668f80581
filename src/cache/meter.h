/* From the kernel's counts for one thread to what the thread owes.
 *
 * The kernel counts the bytes that a thread has had read from disks, readahead included, and those
 * of the pages that it has newly dirtied. A meter is told of the thread's calls, and is given those
 * counts now and then. It does not ask for them itself, so the thread may be another process's. */
#ifndef RWSCHED_CACHE_METER_H
#define RWSCHED_CACHE_METER_H

#include "core/cost.h"

#define PAGE (4 * KIB)

/* This much between two calls is charged, but too late to have been paced. */
#define ESCAPED_AT_ONCE (16 * MIB)

/* One direction of a meter. */
struct dial {
    uint64_t counter;   /* the kernel's, as last given */
    uint64_t unsampled; /* bytes of calls since then; for writes, the most that they can dirty */
    uint64_t excused;   /* bytes since then that were paid for in another way */
    int64_t next_offset;
    uint32_t seeks;
    uint32_t calls;
    bool is_excused; /* all since then */
};

struct meter {
    struct dial dials[DIRECTIONS];
    /* The kernel counts a whole large folio when its first byte is dirtied. The rest is kept here,
     * and is charged as calls write it. */
    uint64_t dirtied_ahead;
    uint64_t dirtied_at;
};

struct charge {
    uint64_t counted; /* by the kernel, less what was excused by its size */
    uint64_t bytes;
    uint32_t disk_ops;
    uint32_t limited_ops;
};

/* Notes a buffered call. `offset` is negative if it used the file offset. */
void meter_note(struct meter *meter, enum direction dir, uint64_t bytes, int64_t offset);

/* What is owed since the last count. With no call noted, that is all that the kernel counted. */
struct charge meter_sample(struct meter *meter, enum direction dir, uint64_t counter, uint64_t now);

/* How many bytes of page faults a process has free, for loading the program at this path. A large
 * one would otherwise spend its first seconds paying for itself, or seem to be escaping. */
uint64_t meter_loading_allowance(const char *path);

/* Takes as much off a charge that came with page faults as is left of that. Returns how much. */
uint64_t meter_forgive_loading(struct charge *charge, _Atomic uint64_t *allowance);

#endif
