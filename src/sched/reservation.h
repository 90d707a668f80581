/* Splitting a read or write that uses the file offset.
 *
 * The kernel lets nobody else use the offset during such a call. We cannot lock it, so we move it
 * past the whole request in one atomic step, and send the parts by position. If the process is then
 * killed, the offset stays beyond what was written, and its next user leaves a hole. Therefore:
 *
 * - only a file that no other process has been given is split in this way;
 * - a thread that wants the offset, or a fork that would share it, first waits for the call, which
 *   sends the rest at once. */
#ifndef RWSCHED_SCHED_RESERVATION_H
#define RWSCHED_SCHED_RESERVATION_H

#include "sched/split.h"

struct reservation {
    struct reservation_slot *slot; /* NULL unless it has begun */
    int fd;
    int64_t start;
    uint64_t unused; /* bytes by which the offset has moved and that are not yet transferred */
    const struct extent *write; /* NULL for a read */
};

extern _Atomic uint32_t reservation_count __attribute__((visibility("hidden")));

static inline bool reservation_exists(void)
{
    return reservation_count != 0;
}

/* Returns false if the call must go whole. */
bool reservation_begin(struct reservation *reservation, const struct route *route,
                       const struct extent *extent);

/* Gives back what is unused, unless the descriptor has come to name another file. */
void reservation_end(struct reservation *reservation, bool has_descriptor);

bool reservation_is_awaited(const struct reservation *reservation);
void reservation_await(uint64_t identity);

/* Before another process may get this one's descriptors. */
void reservation_before_sharing(void);
void reservation_after_fork(void);

#endif
