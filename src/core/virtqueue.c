#include "core/virtqueue.h"

static uint64_t descriptors_beside_a_read(struct virtqueue virtqueue)
{
    return subtract_or_zero(virtqueue.descriptors, DESCRIPTORS_PER_REQUEST + 1);
}

static uint64_t largest_request(struct virtqueue virtqueue)
{
    return subtract_or_zero(descriptors_beside_a_read(virtqueue), DESCRIPTORS_PER_REQUEST) *
           virtqueue.page_size;
}

/* The size is worked out from a request's most segments, which some disks put far lower. */
bool virtqueue_is_a_limit(struct virtqueue virtqueue)
{
    return largest_request(virtqueue) >= 4 * MIN_PART;
}

uint64_t virtqueue_depth(struct virtqueue virtqueue, uint64_t bytes)
{
    if (!virtqueue_is_a_limit(virtqueue))
        return UINT32_MAX;

    const uint64_t pages = divide_up(min_u64(bytes, UINT32_MAX), virtqueue.page_size);

    return max_u64(descriptors_beside_a_read(virtqueue) / (pages + DESCRIPTORS_PER_REQUEST), 1);
}

uint64_t virtqueue_largest_part(struct virtqueue virtqueue)
{
    return virtqueue_is_a_limit(virtqueue) ? largest_request(virtqueue) / MIN_PART * MIN_PART
                                           : NO_SPLIT;
}
