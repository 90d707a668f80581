/* What waiters sleep on. Bells are handed out in rotation and never returned, so nothing leaks when
 * a waiter dies; two that share one only wake each other needlessly. */
#ifndef RWSCHED_DOMAIN_BELL_H
#define RWSCHED_DOMAIN_BELL_H

#include "domain/region.h"

uint16_t bell_new(struct region *region);

/* Listen, then test the condition, then wait with what bell_listen returned. */
uint32_t bell_listen(struct region *region, uint16_t bell);
int bell_wait(struct region *region, uint16_t bell, uint32_t heard, uint64_t deadline);

void bell_ring(struct region *region, uint16_t bell);
void bell_ring_all(struct region *region);

/* Bells to ring once the lock is released, so that the woken do not run into it. */
struct chime {
    uint16_t bells[16];
    size_t count;
};

void chime_add(struct region *region, struct chime *chime, uint16_t bell);
void chime_ring(struct region *region, struct chime *chime);

#endif
