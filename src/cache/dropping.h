/* Leaving the page cache as it was found.
 *
 * We fetch a reader's pages ourselves, so we know which were missing; and a writer's are its own
 * where nothing was cached ahead of it. Those are dropped a little behind the reader, or once they
 * are on the disk. All other pages stay, and so do those of which we cannot tell.
 *
 * What a job has dropped leaves a ghost in the domain. A block that is fetched while it has one is
 * being read again, and stays this time. So nothing comes from the disk more than twice. */
#ifndef RWSCHED_CACHE_DROPPING_H
#define RWSCHED_CACHE_DROPPING_H

#include "cache/dirty_runs.h"
#include "cache/residency.h"
#include "files/classify.h"

static inline bool dropping_applies(const struct route *route)
{
    return route_class_has(route, CLASS_DROPS) && route_has(route, FD_COUNTED);
}

/* Before a range is fetched. Notes which of its pages are missing, if the kernel says. */
struct residency dropping_look(const struct route *route, struct range range);

/* Otherwise, if the disk was then asked for all of it. */
void dropping_note_fetched(const struct route *route, struct range range);

void dropping_behind_reader(const struct route *route, uint64_t position);

/* Its writeback has been started. */
void dropping_note_sent(const struct route *route, struct range range);

/* Drops what has reached the disk since. */
void dropping_behind_writer(const struct route *route, uint64_t position);

/* Takes any descriptor. */
void dropping_before_close(int fd, struct fd_entry *entry);

/* The last pages of a file that was written are still on their way to the disk when it is closed,
 * and cannot be dropped yet. To keep it open would keep its locks and its mount. So we note its
 * path, and come back at a later close, or as the process ends. */

/* A file has got this name. */
void tails_note_rename(int at, const char *path);

void tails_before_exit(void);
void tails_after_fork(void);

#endif
