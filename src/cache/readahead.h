/* Reading ahead in chunks that yield.
 *
 * The kernel's own readahead sends a whole window at once, which may be megabytes. It starts only
 * at a page that is missing. So before each read we ask for its pages with POSIX_FADV_WILLNEED, a
 * chunk at a time, and for a sequential reader those that follow too. The kernel then finds nothing
 * missing. Advice changes no result, even if the descriptor now names another file. */
#ifndef RWSCHED_CACHE_READAHEAD_H
#define RWSCHED_CACHE_READAHEAD_H

#include "call/call.h"
#include "call/split.h"

/* A class that yields only for being outranked is spared the cost on small reads by position, which
 * is how databases read. */
static inline bool readahead_applies(const struct route *route, int64_t offset, uint64_t length)
{
    return route_class_has(route, CLASS_FLOODS_YIELD | CLASS_DROPS) && route->dir == DIR_READ &&
           !route_has(route, FD_DIRECT) &&
           (route_class_has(route, CLASS_YIELDS | CLASS_DROPS) || offset == SHARED_OFFSET ||
            length >= MIN_PART);
}

/* For a read to which it applies. `offset` may be SHARED_OFFSET. */
void readahead_before(struct call *call, int64_t offset, uint64_t length);

/* Asks for exactly the pages of a range. */
void readahead_range(struct call *call, uint64_t offset, uint64_t length, bool yields);

uint64_t readahead_file_size(int fd);

/* How much of one hint the kernel is sure to act on. */
uint64_t readahead_longest_hint(const struct route *route);

/* Whether this thread has had to fetch from the route's disk of late. */
bool readahead_is_busy(const struct route *route);

static inline void readahead_before_seek(struct fd_entry *entry)
{
    if (entry->read_credit != 0)
        entry->read_credit = 0;
}

#endif
