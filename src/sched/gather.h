/* Writing small files in batches.
 *
 * Writeback that is started file by file makes a request of each. Only the kernel's flusher merges
 * several files into one request, and the only way to set it going without root is syncfs. So the
 * bytes of small files are counted as they are closed, and a syncfs follows each few milliseconds'
 * worth. That also writes what others have dirtied on the file system. Where that is much, time
 * after time, gathering stops for a while. */
#ifndef RWSCHED_SCHED_GATHER_H
#define RWSCHED_SCHED_GATHER_H

#include "sched/call.h"

/* A file of this size is worth a request of its own. A class that does not yield could otherwise
 * have had it merged into the longest that there are. */
static inline uint64_t gather_small_size(const struct route *route)
{
    return route_class_has(route, CLASS_FLOODS_YIELD) ? 32 * KIB : 256 * KIB;
}

bool gather_is_on(const struct route *route);

/* Counts bytes. If they complete a batch, waits until it may go, and returns true. */
bool gather_is_due(struct call *call, uint64_t bytes);

/* `fd` is any file or directory of that file system. */
void gather_write(const struct route *route, int fd);

/* A write error is reported to one syncfs, which may have been ours. Returns the errno that the
 * program's syncfs of this descriptor is owed, or 0. */
int gather_take_error(int fd);

#endif
