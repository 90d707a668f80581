/* Pacing the calls that free a file's blocks, where the disk gets a discard for those. The kernel
 * sends the discards later and all together, so all that we can do is to keep such calls apart. A
 * call waits for what earlier ones freed, and the last of a job waits for nothing. */
#ifndef RWSCHED_CACHE_FREEING_H
#define RWSCHED_CACHE_FREEING_H

#include "call/call.h"

/* Whether the route is held back, and its file system discards. */
bool freeing_is_paced(const struct route *route);

void freeing_wait(struct call *call);
void freeing_charge(const struct route *route, uint64_t bytes);

#endif
