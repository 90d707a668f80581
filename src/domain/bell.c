#include "domain/bell.h"

#include "os/system.h"

#include <limits.h>

/* A bell's word counts rings in twos. */
enum {
    HAS_LISTENERS = 1,
};

static _Atomic uint32_t *bell_word(struct region *region, uint16_t bell)
{
    return &region->bells[bell % BELLS];
}

uint16_t bell_new(struct region *region)
{
    return (uint16_t)(region->bells_given++ % BELLS);
}

uint32_t bell_listen(struct region *region, uint16_t bell)
{
    return atomic_fetch_or(bell_word(region, bell), HAS_LISTENERS) | HAS_LISTENERS;
}

int bell_wait(struct region *region, uint16_t bell, uint32_t heard, uint64_t deadline)
{
    return os_futex_wait(bell_word(region, bell), heard, deadline);
}

void bell_ring(struct region *region, uint16_t bell)
{
    _Atomic uint32_t *const word = bell_word(region, bell);
    uint32_t seen = *word;

    /* If the exchange fails, somebody else has just rung it. */
    if ((seen & HAS_LISTENERS) && atomic_compare_exchange_strong(word, &seen, seen + 1))
        os_futex_wake(word, INT_MAX);
}

void bell_ring_all(struct region *region)
{
    const size_t given = min_u64(region->bells_given, BELLS);

    for (size_t bell = 0; bell < given; bell++)
        bell_ring(region, (uint16_t)bell);
}

void chime_add(struct region *region, struct chime *chime, uint16_t bell)
{
    if (chime->count > 0 && chime->bells[chime->count - 1] == bell)
        return;
    if (chime->count == ARRAY_LENGTH(chime->bells))
        chime_ring(region, chime);
    chime->bells[chime->count++] = bell;
}

void chime_ring(struct region *region, struct chime *chime)
{
    for (size_t i = 0; i < chime->count; i++)
        bell_ring(region, chime->bells[i]);
    chime->count = 0;
}
