/* What a target's calls (core/target.h) have met since its window was last set. */
#ifndef RWSCHED_CORE_ROUND_H
#define RWSCHED_CORE_ROUND_H

#include "core/units.h"

#include <stdatomic.h>

enum closeness {
    CALL_FAR, /* under half of the target */
    CALL_BETWEEN,
    CALL_NEAR,
    CALL_SLOW_FLUSH, /* a commit that met two such would miss */
    CALL_MISSED,
    CLOSENESSES,
};

struct target_round {
    _Atomic uint64_t began;
    _Atomic uint32_t calls[CLOSENESSES];
    _Atomic uint32_t overlaps; /* calls that began before another had ended */
    _Atomic uint64_t quickest;
    _Atomic uint64_t total_latency;
    uint64_t bytes; /* that the others have sent */
    uint8_t has_rested;
};

static inline uint64_t round_calls(const struct target_round *round)
{
    uint64_t calls = 0;

    for (size_t i = 0; i < CLOSENESSES; i++)
        calls += round->calls[i];
    return calls;
}

#endif
