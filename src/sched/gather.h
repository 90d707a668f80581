/* Writing small files in batches.
 *
 * Writeback that is started file by file makes a request of each. Only the kernel's flusher merges
 * several files into one request, and the only way to set it going without root is syncfs. So the
 * bytes of small files are counted as they are closed, and a syncfs follows each few milliseconds'
 * worth. That also writes what others have dirtied on the file system. Where that is much, time
 * after time, files go one by one for a while. */
#ifndef RWSCHED_SCHED_GATHER_H
#define RWSCHED_SCHED_GATHER_H

#include "sched/call.h"

/* A file of this size is worth a request of its own. */
#define SMALL_FILE (32 * KIB)

bool gather_is_on(const struct route *route);

/* For a file that is about to be closed. */
void gather_add(struct call *call, uint64_t bytes);

/* A write error is reported to one syncfs, which may have been ours. Returns the errno that the
 * program's syncfs of this descriptor is owed, or 0. */
int gather_take_error(int fd);

#endif
