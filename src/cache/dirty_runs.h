/* The ranges of its files that this process has dirtied, and not yet sent on to the disk.
 *
 * Writes that touch are joined into one run, so that each run can go as one request. The table is
 * small and only a cache: a range that it loses is left to the kernel. */
#ifndef RWSCHED_CACHE_DIRTY_RUNS_H
#define RWSCHED_CACHE_DIRTY_RUNS_H

#include "cache/residency.h"
#include "files/fd_table.h"

/* Adds a range, and returns one that is due, which may be empty. That is most of its own run, once
 * the run is `enough` bytes long; or else the file's oldest, if there is no room for another. */
struct range dirty_runs_add(int fd, struct range range, uint64_t enough);

/* Takes out the file's lowest run. It is empty if there is none. */
struct range dirty_runs_take(int fd);

void dirty_runs_after_fork(void);

#endif
