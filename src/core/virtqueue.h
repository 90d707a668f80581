/* For a virtio disk without indirect descriptors, such as Firecracker's. Each page of a request
 * then takes one of the few descriptors in the disk's queue, the virtqueue.
 *
 * What does not fit waits in the kernel until the disk next reports, and so does a read that comes
 * after it. On a fast disk that doubles the read's wait, and adds little to the throughput. So
 * parts and the short window of core/learner.h are kept to what fits.
 *
 * Example: there are 256 descriptors, and pages are 4 KiB. A write of 128 KiB takes 32, and two
 * more for its header and status. Seven fit, and leave room for a read. */
#ifndef RWSCHED_CORE_VIRTQUEUE_H
#define RWSCHED_CORE_VIRTQUEUE_H

#include "core/cost.h"

enum {
    DESCRIPTORS_PER_REQUEST = 2,
};

struct virtqueue {
    uint32_t descriptors; /* 0 for a disk with no such limit */
    uint32_t page_size;
};

bool virtqueue_is_a_limit(struct virtqueue virtqueue);

/* How many requests of that size fit: at least 1, and UINT32_MAX if it is no limit. */
uint64_t virtqueue_depth(struct virtqueue virtqueue, uint64_t bytes);

/* Or NO_SPLIT. */
uint64_t virtqueue_largest_part(struct virtqueue virtqueue);

#endif
