#include "core/write_cache.h"

/* One burst of flushes may be the file system's journal. Two in this time are somebody's commits.
 */
#define MEMORY (2 * SECOND)
#define LONGEST_BURST (30 * MILLISECOND)

#define LEAST_DEPTH (512 * KIB)

enum {
    GOALS_PER_FLUSH = 3,
    WINDOWS_PER_FLUSH = 3,
    /* Flushing takes no more than this part of the disk's time, beyond the writing that it causes.
     */
    FLUSH_TIME_PART = 8,
    MOST_UNSEEN = 4,
};

void write_cache_observe(struct write_cache *cache, const struct disk_reading *reading)
{
    const uint64_t seen = cache->flushes != 0 ? reading->flushes - cache->flushes : 0;
    const uint64_t own = cache->own_unseen + atomic_exchange(&cache->own_flushes, 0);
    const uint64_t since = reading->at - cache->others_flushed_at;

    cache->flushes = reading->flushes;
    cache->own_unseen = min_u64(subtract_or_zero(own, seen), MOST_UNSEEN);
    if (seen <= own)
        return;
    cache->unflushed = 0;
    if (since < LONGEST_BURST)
        return;
    if (since < MEMORY)
        cache->watched_until = reading->at + MEMORY;
    cache->others_flushed_at = reading->at;
}

static uint64_t flush_depth(const struct write_cache *cache, const struct headroom *headroom)
{
    const uint64_t time =
        max_u64(GOALS_PER_FLUSH * headroom_goal(headroom), FLUSH_TIME_PART * cache->empty_flush);
    const uint64_t depth = bytes_at_rate(headroom->byte_rate, time);

    /* A target's calls meet our flushes too, so what narrows its window must shorten them. */
    return max_u64(headroom->asked.window != 0
                       ? min_u64(depth, WINDOWS_PER_FLUSH * headroom->asked.window)
                       : depth,
                   LEAST_DEPTH);
}

void write_cache_note_write(struct write_cache *cache, uint64_t bytes,
                            const struct headroom *headroom, uint64_t now)
{
    cache->unflushed += bytes;
    if (now < cache->watched_until && cache->unflushed >= flush_depth(cache, headroom)) {
        cache->unflushed = 0;
        cache->is_flush_due = true;
    }
}

bool write_cache_claim_flush(struct write_cache *cache)
{
    return cache->is_flush_due && atomic_exchange(&cache->is_flush_due, false);
}
