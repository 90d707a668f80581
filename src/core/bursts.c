#include "core/bursts.h"

#include "core/cost.h"

#define FIRST_BURST (4 * MIN_PART)
#define LONGEST_BURST (64 * MILLISECOND)
#define SPELL (10 * SECOND)

enum {
    /* In a round. A class with fewer cannot afford a burst in each. */
    FEWEST_CALLS = 125,
    /* With bursts, the others get about this part of the longest for each miss. */
    BURST_PART_PER_MISS = 16,
    /* So many tell something of the pieces. More in one round tell only of a stall. */
    TELLING_MISSES = 8,
    FADING = 8,
    HARMLESS_OVERLAPS_PART = 25,
};

static bool has_one_caller(const struct target_round *round)
{
    return round->overlaps <= round_calls(round) / HARMLESS_OVERLAPS_PART;
}

void bursts_end(struct bursts *bursts)
{
    bursts->until = bursts->recent_bytes = bursts->recent_misses = 0;
    bursts->are_lone = false;
}

void bursts_note_round(struct bursts *bursts, const struct target_round *round)
{
    bursts->recent_bytes += round->bytes - bursts->recent_bytes / FADING;
    bursts->recent_misses += min_u64(round->calls[CALL_MISSED], TELLING_MISSES) * FADING -
                             bursts->recent_misses / FADING;
    bursts->are_lone = bursts->until != 0 && has_one_caller(round);
}

bool bursts_would_pay(const struct bursts *bursts, const struct target_round *round,
                      uint64_t elapsed, uint64_t byte_rate)
{
    const uint64_t misses = bursts->recent_misses / FADING;

    return round_calls(round) >= FEWEST_CALLS && round->total_latency >= elapsed / 2 &&
           misses >= TELLING_MISSES &&
           bursts->recent_bytes / misses <
               bytes_at_rate(byte_rate, LONGEST_BURST) / BURST_PART_PER_MISS;
}

uint64_t bursts_begin(struct bursts *bursts, const struct target_round *round, uint64_t byte_rate,
                      uint64_t now)
{
    bursts->until = now + SPELL;
    return max_u64(FIRST_BURST,
                   has_one_caller(round) ? bytes_at_rate(byte_rate, LONGEST_BURST / 2) : 0);
}

/* Callers that do not wait for each other miss more often the longer a burst is, and beyond the
 * most that they can owe, resting would not make up for it. */
uint64_t bursts_next(uint64_t burst, const struct target_round *round, uint64_t byte_rate,
                     bool is_deep_in_debt)
{
    if (is_deep_in_debt)
        return round->calls[CALL_MISSED] != 0 ? burst / 4 : burst;
    if (!round->has_rested)
        return burst - burst / 16;
    return round->bytes < burst / 2 ? burst
                                    : min_u64(2 * burst, bytes_at_rate(byte_rate, LONGEST_BURST));
}
