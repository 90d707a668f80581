/* Keeping a disk's write cache shallow for others who flush it.
 *
 * A disk with a cache completes writes at once, so its queue looks short. But a database's commit
 * flushes the cache, and so waits for all that we have put there since the last flush. While others
 * flush, we therefore do so too, after every few milliseconds' worth. */
#ifndef RWSCHED_CORE_WRITE_CACHE_H
#define RWSCHED_CORE_WRITE_CACHE_H

#include "core/headroom.h"

#include <stdatomic.h>

struct write_cache {
    uint64_t flushes;    /* the disk's count */
    uint64_t own_unseen; /* our flushes that it may not include yet */
    uint64_t others_flushed_at;
    uint64_t watched_until;
    uint64_t unflushed;           /* bytes of ours */
    _Atomic uint64_t empty_flush; /* how long a flush takes with nothing to write */
    _Atomic uint64_t own_flushes; /* begun since the latest look */
    _Atomic uint8_t is_flush_due;
};

void write_cache_observe(struct write_cache *cache, const struct disk_reading *reading);

void write_cache_note_write(struct write_cache *cache, uint64_t bytes,
                            const struct headroom *headroom, uint64_t now);

/* Whether the caller is to flush. Needs no lock. */
bool write_cache_claim_flush(struct write_cache *cache);

#endif
