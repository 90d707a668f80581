/* One trip to the kernel within a call, paid for as its route requires: beforehand if it goes
 * straight to the disk, and afterwards if it goes through the page cache. */
#ifndef RWSCHED_ENTRY_STEP_H
#define RWSCHED_ENTRY_STEP_H

#include "cache/accounting.h"
#include "cache/readahead.h"
#include "call/call.h"
#include "call/counting.h"
#include "os/clock.h"
#include "process/process.h"

struct step {
    uint64_t length;
    int64_t offset;
    bool is_prepaid;
    bool may_wait;
    uint64_t began;
    uint64_t
        ended; /* needed only if something other than the kernel's work comes before step_after */
    uint64_t counted_before; /* by the kernel, plus 1, if a direct read may meet holes; else 0 */
};

/* A buffered read goes to the kernel whole. We pace the fetching of its pages beforehand. */
static inline bool step_reads_ahead(const struct route *route, int64_t offset, uint64_t length)
{
    return readahead_applies(route, offset, length) ||
           (length > MIN_PART && length != UINT64_MAX && route->dir == DIR_READ &&
            route_has(route, FD_COUNTED) && !route_has(route, FD_DIRECT) &&
            route_is_limited(route));
}

void step_read_ahead(struct call *call, int64_t offset, uint64_t length);

void step_before(struct call *call, struct step *step);

/* Returns whether anything was owed. */
bool step_after(struct call *call, const struct step *step, uint64_t transferred);

/* For a request that has gone to the disk without its turn. */
void step_pay_for_sent(struct call *call, const struct step *step);

/* Has a range read into the page cache, a part at a time, and pays for each. Returns how many bytes
 * the disk was asked for. */
uint64_t step_fetch(struct call *call, uint64_t offset, uint64_t length);

/* For one end of a copy: `size`, or less if that end wants smaller parts. */
uint64_t step_copy_part(const struct route *route, uint64_t size);

/* Whether nobody could tell. `copier` is 0 for this process; `position` is where the bytes go. */
bool step_may_split_copy(pid_t copier, int from, int to, uint64_t position);

/* Before the file offset of any descriptor is moved. */
void step_before_seek(int fd);

/* Pays for and counts a call of one buffered step, which has been made already. It began at that
 * count of signals_interruptions. */
void step_pay_and_count(const struct route *route, const struct step *step, uint64_t transferred,
                        uint32_t interruptions);

#endif
