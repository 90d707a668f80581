/* A pool such as mergerfs passes each call on to a file on one of its branches, whose page cache
 * would flood the disk. It names that file in an attribute, so we give our advice there. */
#ifndef RWSCHED_CACHE_POOL_H
#define RWSCHED_CACHE_POOL_H

#include "call/call.h"

/* For a route whose own file system shows no disk. Begins a call in the same class on the file
 * below, or returns false. `outer` is the call that it is part of, or NULL. */
bool pool_begin_below(const struct route *route, const struct call *outer, struct call *call);

/* Our descriptor for the file below, which the caller is to close; or -1. */
int pool_release(struct fd_entry *entry);

#endif
