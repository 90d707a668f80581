/* liburing's struct io_uring, as liburing.so.2 lays it out. Its inline functions build that layout
 * into every program, so it cannot change under that name. */
#ifndef RWSCHED_ENTRY_URING_RING_H
#define RWSCHED_ENTRY_URING_RING_H

#include "core/units.h"

#include <linux/io_uring.h>
#include <stdatomic.h>

/* Newer than some kernel headers. */
enum {
    RING_HAS_LONG_ENTRIES = 1 << 10,
    RING_KNOWN_FLAGS = (1 << 19) - 1, /* later ones change where entries are */
    OP_SOCKET = 45,
    OP_READV_FIXED = 60,
    OP_WRITEV_FIXED = 61,
};

struct ring {
    _Atomic unsigned *consumed;  /* by the kernel */
    _Atomic unsigned *published; /* to it */
    const unsigned *mask;
    void *other_pointers[4];
    struct io_uring_sqe *entries;
    unsigned unpublished; /* the first entry that is */
    unsigned end;         /* of those that the program has taken */
    uint64_t rest_of_submission_queue[4];
    const void *reaped;
    _Atomic unsigned *completed; /* by the kernel */
    uint64_t rest_of_completion_queue[9];
    unsigned flags;
    int fd;
    unsigned features;
};

static inline struct io_uring_sqe *ring_entry(const struct ring *ring, unsigned index)
{
    return &ring->entries[(size_t)(index & *ring->mask) << !!(ring->flags & RING_HAS_LONG_ENTRIES)];
}

#endif
