#include "os/quick_clock.h"

#if defined(__x86_64__)

#define ANCHOR_LIFE (100 * MICROSECOND)

THREAD_LOCAL volatile struct clock_anchor clock_anchor;

uint64_t quick_clock_anchor(void)
{
    /* In this order, being preempted in between makes the anchor expire, not lag. */
    const uint64_t cycles = __builtin_ia32_rdtsc();
    const uint64_t now = os_now();
    const uint64_t elapsed = now - clock_anchor.time;
    const uint64_t elapsed_cycles = cycles - clock_anchor.cycles;

    /* A rate is taken only over a span long enough to be exact, and short enough not to overflow.
     */
    if (elapsed < ANCHOR_LIFE / 2 && clock_anchor.good_for == 0)
        return now;
    clock_anchor.good_for = 0;
    clock_anchor.time = now;
    clock_anchor.cycles = cycles;
    if (elapsed >= ANCHOR_LIFE / 2 && elapsed < SECOND && elapsed_cycles > elapsed / 16) {
        const uint64_t rate = (elapsed << 32) / elapsed_cycles + 1;

        clock_anchor.ns_per_cycles = rate;
        clock_anchor.good_for = (ANCHOR_LIFE << 32) / rate;
    }
    return now;
}

#endif
