/* The last pages of a file that was written are still on their way to the disk when it is closed,
 * and cannot be dropped yet. To keep it open would keep its locks and its mount. So we note its
 * path, and come back at a later close, or as the process ends. */
#ifndef RWSCHED_CACHE_TAILS_H
#define RWSCHED_CACHE_TAILS_H

#include "cache/residency.h"

/* For a file that is about to be closed. */
void tails_add(int fd, uint64_t identity, struct range range);

/* A file has got this name. */
void tails_note_rename(int at, const char *path);

void tails_before_exit(void);
void tails_after_fork(void);

#endif
