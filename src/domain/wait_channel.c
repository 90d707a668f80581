#include "domain/wait_channel.h"

#include "os/clock.h"
#include "os/system.h"

#include <limits.h>

/* A channel's word counts wake-ups in twos. */
enum {
    HAS_WAITERS = 1,
};

static _Atomic uint32_t *channel_word(struct region *region, uint16_t channel)
{
    return &region->channels[channel % WAIT_CHANNELS];
}

uint16_t channel_new(struct region *region)
{
    return (uint16_t)(region->channels_given++ % WAIT_CHANNELS);
}

uint32_t channel_prepare_wait(struct region *region, uint16_t channel)
{
    return atomic_fetch_or(channel_word(region, channel), HAS_WAITERS) | HAS_WAITERS;
}

int channel_wait(struct region *region, uint16_t channel, uint32_t sequence, uint64_t deadline)
{
    return os_futex_wait(channel_word(region, channel), sequence, deadline);
}

void channel_wake(struct region *region, uint16_t channel)
{
    _Atomic uint32_t *const word = channel_word(region, channel);
    uint32_t seen = *word;

    /* If the exchange fails, somebody else has just woken it. */
    if ((seen & HAS_WAITERS) && atomic_compare_exchange_strong(word, &seen, seen + 1))
        os_futex_wake(word, INT_MAX);
}

void channel_wake_all(struct region *region)
{
    const size_t given = min_u64(region->channels_given, WAIT_CHANNELS);

    for (size_t channel = 0; channel < given; channel++)
        channel_wake(region, (uint16_t)channel);
}

void wake_list_add(struct region *region, struct wake_list *wakes, uint16_t channel)
{
    if (wakes->count > 0 && wakes->channels[wakes->count - 1] == channel)
        return;
    if (wakes->count == ARRAY_LENGTH(wakes->channels))
        wake_list_flush(region, wakes);
    wakes->channels[wakes->count++] = channel;
}

void wake_list_flush(struct region *region, struct wake_list *wakes)
{
    for (size_t i = 0; i < wakes->count; i++)
        channel_wake(region, wakes->channels[i]);
    wakes->count = 0;
}
