/* What the kernel tells anybody about a disk, for all processes together. */
#ifndef RWSCHED_CORE_READING_H
#define RWSCHED_CORE_READING_H

#include "core/virtqueue.h"

struct disk_reading {
    uint64_t at;
    /* Totals of the reads and writes that have completed. */
    uint64_t requests;
    uint64_t bytes;
    uint64_t latency; /* the kernel gives it in whole milliseconds */
    uint64_t flushes; /* of its write cache */
    uint32_t in_flight;
    uint32_t largest_request; /* bytes */
    struct virtqueue virtqueue;
};

/* What happened between two readings. Returns false if a counter has wrapped or started afresh. */
static inline bool reading_since(const struct disk_reading *later,
                                 const struct disk_reading *earlier, struct disk_reading *change)
{
    *change = (struct disk_reading){
        .at = later->at - earlier->at,
        .requests = later->requests - earlier->requests,
        .bytes = later->bytes - earlier->bytes,
        .latency = later->latency - earlier->latency,
    };
    return later->at > earlier->at && later->requests >= earlier->requests &&
           later->bytes >= earlier->bytes && later->latency >= earlier->latency;
}

#endif
