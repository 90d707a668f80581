/* Starting the writeback of buffered writes as they come, so that dirty pages never pile up for the
 * kernel to send in one burst. For a class that yields, each chunk first waits for room.
 *
 * We only ever start it, and never wait for it: a wait would report a write error to us, and so
 * hide it from the program's own fsync. */
#ifndef RWSCHED_CACHE_WRITEBACK_H
#define RWSCHED_CACHE_WRITEBACK_H

#include "cache/accounting.h"
#include "call/call.h"

static inline bool writeback_applies(const struct route *route)
{
    return route->dir == DIR_WRITE && route_class_has(route, CLASS_PACES_WRITEBACK);
}

/* After a buffered write to which it applies. `call` is NULL if the thread may not wait. */
void writeback_after(const struct route *route, struct call *call, const struct buffered_io *io);

/* The same for a write that was counted with no `struct call`. It began at that count of
 * signals_interruptions. */
void writeback_after_quick(const struct route *route, const struct buffered_io *io,
                           uint32_t interruptions);

/* Before the program's own flush, which then has little to send at once. */
void writeback_before_flush(struct call *call);

/* Sends whatever of the file is dirty, whoever dirtied it. Returns the time spent in looking. */
uint64_t writeback_send_backlog(struct call *call);

/* These take any descriptor, and cost little if it has nothing dirty. */
void writeback_before_close(int fd, struct fd_entry *entry);
void writeback_before_seek(int fd, struct fd_entry *entry);

#endif
