/* Yielding through the page cache. A buffered call does not itself reach the disk, so what waits
 * for headroom is the start of each piece of its writeback or readahead. */
#ifndef RWSCHED_SCHED_PIECES_H
#define RWSCHED_SCHED_PIECES_H

#include "sched/call.h"

/* A class that yields only for being outranked does so once it has streamed this much. */
#define FLOOD_THRESHOLD (256 * KIB)

struct stride pieces_stride(const struct route *route);

/* Whether a route that has streamed so many bytes is to yield. */
static inline bool pieces_yield(const struct route *route, uint64_t streamed)
{
    return route_class_has(route, CLASS_YIELDS) ||
           (route_class_has(route, CLASS_FLOODS_YIELD) && streamed >= FLOOD_THRESHOLD);
}

/* Start the piece as soon as this returns. */
void pieces_await(struct call *call, uint64_t bytes);

/* The same for several requests, which are about to go or have just gone. */
void pieces_await_several(struct call *call, uint64_t bytes, uint64_t requests);

/* For a piece that went without waiting. */
void pieces_charge(const struct route *route, uint64_t bytes);

/* Notes how long the kernel took to accept a piece of writeback. */
void pieces_note_submission(const struct route *route, uint64_t duration);

/* For a route whose file system does not show its I/O. Tells the user, if that matters. */
void pieces_cannot_yield(const struct route *route);

/* Whether anybody else uses the disk. */
bool pieces_have_company(struct call *call);

/* The disk's bytes a second if anybody else uses it, and otherwise UNLIMITED. */
uint64_t pieces_rate_in_company(const struct route *route);

#endif
