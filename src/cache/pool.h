/* A pool such as mergerfs passes each call on to a file on one of its branches, whose page cache
 * would flood the disk. It names that file in an attribute, so we give our advice there. */
#ifndef RWSCHED_CACHE_POOL_H
#define RWSCHED_CACHE_POOL_H

#include "files/classify.h"

/* For a route whose own file system shows no disk. Gives one in the same class for the file below,
 * or returns false. */
bool pool_descend(const struct route *route, struct route *below);

/* Our descriptor for the file below, which the caller is to close; or -1. */
int pool_release(struct fd_entry *entry);

#endif
