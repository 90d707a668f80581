/* Asking a disk to write out its cache, while others flush it (control/estimator.h).
 *
 * A flush of the program's own file would take its write errors from it. So we flush an empty file
 * with no name, in the same directory, which has no pages and no errors. That is closed with the
 * program's file, so as not to keep the file system busy. Where there can be none, or the file
 * system sends no flush for it, the price alone keeps the cache short. */
#ifndef RWSCHED_CACHE_DISK_CACHE_H
#define RWSCHED_CACHE_DISK_CACHE_H

#include "call/call.h"

/* After a write that yields has been sent. */
void disk_cache_after_write(struct call *call);

/* The program is about to flush, which is not to be taken for a neighbour's commit. */
void disk_cache_note_flush(const struct route *route);

void disk_cache_before_close(int fd);

#endif
