/* Keeping several parts of one blocking, direct call in flight.
 *
 * Parts that go one after another leave the disk idle between them, which for the small parts of a
 * class that yields is half of the time. So they are sent through an AIO context of our own. This
 * only ever gets a call ahead: from the first part that does not succeed in full, the ordinary way
 * takes over, and finds the result that the program should see. */
#ifndef RWSCHED_ENTRY_BLOCKING_OVERLAP_H
#define RWSCHED_ENTRY_BLOCKING_OVERLAP_H

#include "sched/call.h"
#include "sched/split.h"

bool overlap_suits(const struct route *route, const struct extent *extent);

/* Returns how many bytes from the start are done. Nothing is in flight by then. */
uint64_t overlap_run(struct call *call, const struct iovec *buffer, int64_t offset);

void overlap_after_fork(void);

#endif
