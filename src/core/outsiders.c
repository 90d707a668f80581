#include "core/outsiders.h"

/* Less than this may be the file system's own traffic. */
#define LEAST_FLOOD (32 * KIB)
#define LONGEST_PERIOD (500 * MILLISECOND)
#define LEAST_FLOODED_LATENCY (10 * MILLISECOND)

enum {
    /* A disk that is this much slower than its model is more likely to be flooded. */
    FLOODED_WINDOWS = 12,
};

static bool outweighs(uint64_t on_disk, uint64_t own)
{
    return subtract_or_zero(on_disk, LEAST_FLOOD) / 2 > own;
}

void outsiders_observe(struct outsiders *outsiders, const struct disk_reading *reading,
                       struct own_bytes own)
{
    struct disk_reading change;

    if (reading_since(reading, &outsiders->period_began, &change) &&
        outsiders->period_began.at != 0) {
        /* What was in flight at either end may have completed within the period, or not. */
        const uint64_t most = subtract_or_zero(own.sent, outsiders->own_before.completed);
        const uint64_t least = subtract_or_zero(own.completed, outsiders->own_before.sent);
        const bool has_stalled = change.requests == 0 && reading->in_flight != 0;
        const bool is_in_doubt =
            has_stalled || outweighs(change.bytes, least) != outweighs(change.bytes, most);

        if (change.at < (is_in_doubt ? LONGEST_PERIOD : OUTSIDERS_PERIOD))
            return;
        /* On a disk that is mostly idle, nobody is in the way. */
        outsiders->prevail = outweighs(change.bytes, most) && change.latency >= change.at / 2;
    }
    outsiders->period_began = *reading;
    outsiders->own_before = own;
}

void outsiders_infer(struct outsiders *outsiders, uint64_t latency, uint64_t window)
{
    outsiders->prevail = latency > max_u64(LEAST_FLOODED_LATENCY, FLOODED_WINDOWS * window);
}
