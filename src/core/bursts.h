/* Bursts in place of pieces, below a target (core/target.h).
 *
 * A caller that waits for each call misses once for each request that it meets, however long. So if
 * even small pieces cost it misses, few large requests give the others more than many small. That
 * raises its p99.9, so bursts are used only while pieces do badly, and those are tried again after
 * each spell. */
#ifndef RWSCHED_CORE_BURSTS_H
#define RWSCHED_CORE_BURSTS_H

#include "core/round.h"

struct bursts {
    uint64_t until; /* 0 while pieces are used */
    /* What the others have sent, and the misses in eighths. Both fade by an eighth a round. */
    uint64_t recent_bytes;
    uint64_t recent_misses;
    _Atomic uint8_t are_lone; /* they meet one call at a time */
};

/* Back to pieces, with nothing known of them. */
void bursts_end(struct bursts *bursts);

void bursts_note_round(struct bursts *bursts, const struct target_round *round);

bool bursts_would_pay(const struct bursts *bursts, const struct target_round *round,
                      uint64_t elapsed, uint64_t byte_rate);

/* These return the size of a burst. */
uint64_t bursts_begin(struct bursts *bursts, const struct target_round *round, uint64_t byte_rate,
                      uint64_t now);
uint64_t bursts_next(uint64_t burst, const struct target_round *round, uint64_t byte_rate,
                     bool is_deep_in_debt);

#endif
