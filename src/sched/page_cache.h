/* Charging buffered I/O for what reaches the disk.
 *
 * Only the kernel knows: it counts, for each thread, the bytes read from the disk (readahead too)
 * and the pages newly dirtied. Asking is a system call, so a class without a limit is asked only
 * now and then. Either way the charge comes after the call. */
#ifndef RWSCHED_SCHED_PAGE_CACHE_H
#define RWSCHED_SCHED_PAGE_CACHE_H

#include "domain/counters.h"
#include "files/classify.h"

#define PAGE (4 * KIB)

struct buffered_io {
    uint64_t bytes;
    int64_t offset; /* or SHARED_OFFSET */
    uint64_t duration;
    bool dirtied_nothing; /* set for a long write that the kernel did not count, as for a clone */
};

void page_cache_before(const struct route *route);

/* Returns what the class owes. */
struct demand page_cache_after(const struct route *route, struct buffered_io *io);

/* Whether reads on this route are already being metered, and have no limit to sample for. */
bool page_cache_is_metering(const struct route *route);

/* Counts a read on such a route. Returns false, and does nothing, if it needs page_cache_after. */
bool page_cache_count_hit(const struct route *route, const struct outcome *outcome);

/* The thread has done I/O that the kernel counts, and that is paid for in another way. */
void page_cache_forget(void);

/* The bytes that this thread has had read from disks, or has dirtied. */
uint64_t page_cache_thread_total(enum direction dir);

#endif
