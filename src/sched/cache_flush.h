/* Flushing a disk's write cache, when core/write_cache.h asks for it.
 *
 * To flush the program's own file would take its write errors from it. So we flush an empty file
 * with no name, in the same directory. That is closed with the program's, so as not to keep the
 * file system busy. */
#ifndef RWSCHED_SCHED_CACHE_FLUSH_H
#define RWSCHED_SCHED_CACHE_FLUSH_H

#include "files/classify.h"

/* After a write that yields has been sent. */
void cache_flush_if_due(const struct route *route);

/* After any direct transfer. */
static inline void cache_flush_after_write(const struct route *route)
{
    if (route_class_has(route, CLASS_YIELDS) && route->dir == DIR_WRITE)
        cache_flush_if_due(route);
}

void cache_flush_before_close(int fd);
void cache_flush_after_fork(void);

#endif
