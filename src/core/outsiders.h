/* Whether a disk's queue is mostly of others' making.
 *
 * The window keeps the disk's queue short by holding requests back until earlier ones complete.
 * Under a flood that it does not cover, the queue stays long whatever it does. With room for 3
 * requests that each take 150 ms, it would then hold a database to 20 a second, and help nobody. So
 * we compare the bytes that the disk completed with those that went through the window. */
#ifndef RWSCHED_CORE_OUTSIDERS_H
#define RWSCHED_CORE_OUTSIDERS_H

#include "core/reading.h"

#include <stdatomic.h>

#define OUTSIDERS_PERIOD (4 * MILLISECOND)

/* Totals of the bytes that have gone through the window. */
struct own_bytes {
    uint64_t sent;
    uint64_t completed;
};

struct outsiders {
    struct disk_reading period_began;
    struct own_bytes own_before;
    _Atomic uint8_t prevail;
};

void outsiders_observe(struct outsiders *outsiders, const struct disk_reading *reading,
                       struct own_bytes own);

/* Where the disk's counters cannot be read: judges by the latency of one of our own requests, given
 * the time that the window holds. */
void outsiders_infer(struct outsiders *outsiders, uint64_t latency, uint64_t window);

#endif
