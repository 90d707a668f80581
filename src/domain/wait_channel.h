/* Wait channels: the futexes that waiters sleep on. They are handed out in rotation and never
 * returned, so nothing leaks when a waiter dies; two that share one only wake each other
 * needlessly. */
#ifndef RWSCHED_DOMAIN_WAIT_CHANNEL_H
#define RWSCHED_DOMAIN_WAIT_CHANNEL_H

#include "domain/region.h"

uint16_t channel_new(struct region *region);

/* Prepare, then test the condition, then wait with what channel_prepare_wait returned. */
uint32_t channel_prepare_wait(struct region *region, uint16_t channel);
int channel_wait(struct region *region, uint16_t channel, uint32_t sequence, uint64_t deadline);

void channel_wake(struct region *region, uint16_t channel);
void channel_wake_all(struct region *region);

/* Channels to wake once the lock is released, so that the woken do not run into it. */
struct wake_list {
    uint16_t channels[16];
    size_t count;
};

void wake_list_add(struct region *region, struct wake_list *wakes, uint16_t channel);
void wake_list_flush(struct region *region, struct wake_list *wakes);

#endif
