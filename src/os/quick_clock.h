/* os_now at under half the cost, for timing calls that did not wait.
 *
 * It counts processor cycles from this thread's last real reading, and takes a new one after 100
 * us. So even a cycle counter that jumps or changes speed puts it out by no more than that. Two
 * readings can be out of order. */
#ifndef RWSCHED_OS_QUICK_CLOCK_H
#define RWSCHED_OS_QUICK_CLOCK_H

#include "os/system.h"

#if defined(__x86_64__)

struct clock_anchor {
    uint64_t cycles;
    uint64_t time;
    uint64_t good_for;      /* cycles */
    uint64_t ns_per_cycles; /* for 2^32 of them */
};

extern THREAD_LOCAL volatile struct clock_anchor clock_anchor;

uint64_t quick_clock_anchor(void);

static inline uint64_t quick_now(void)
{
    const uint64_t cycles = __builtin_ia32_rdtsc() - clock_anchor.cycles;

    if (cycles >= clock_anchor.good_for)
        return quick_clock_anchor();
    return clock_anchor.time + (cycles * clock_anchor.ns_per_cycles >> 32);
}

#else

static inline uint64_t quick_now(void)
{
    return os_now();
}

#endif

#endif
