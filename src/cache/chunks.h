/* Yielding through the page cache. A buffered call does not itself reach the disk, so what waits
 * for room is the start of each chunk of its writeback or readahead. */
#ifndef RWSCHED_CACHE_CHUNKS_H
#define RWSCHED_CACHE_CHUNKS_H

#include "call/call.h"

/* A class that yields only for being outranked does so once it has streamed this much. */
#define FLOOD_THRESHOLD (256 * KIB)

struct stride chunks_stride(const struct route *route);

/* Whether a route that has streamed so many bytes is to yield. */
static inline bool chunks_yield(const struct route *route, uint64_t streamed)
{
    return route_class_has(route, CLASS_YIELDS) ||
           (route_class_has(route, CLASS_FLOODS_YIELD) && streamed >= FLOOD_THRESHOLD);
}

/* Start the chunk as soon as this returns. */
void chunks_await(struct call *call, uint64_t bytes);

/* The same for several requests, which are about to go or have just gone. */
void chunks_await_several(struct call *call, uint64_t bytes, uint64_t requests);

/* For a chunk that went without waiting. */
void chunks_charge(const struct route *route, uint64_t bytes);

/* For a route whose file system does not show its I/O. Tells the user, if that matters. */
void chunks_cannot_yield(const struct route *route);

/* We have flushed the disk's cache. `latency` is 0 if the call did other work too. */
void chunks_note_flush(const struct route *route, uint64_t latency);

/* Whether anybody else uses the disk. */
bool chunks_have_company(const struct route *route);

#endif
