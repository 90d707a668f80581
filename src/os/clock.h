/* The clock that all members of a domain share: the kernel's monotonic one, as it reads outside any
 * time namespace. libc's clock_gettime may be another preloaded library's fake, so we call the
 * vDSO. */
#ifndef RWSCHED_OS_CLOCK_H
#define RWSCHED_OS_CLOCK_H

#include "core/units.h"

#include "os/system.h"
#include <time.h>

uint64_t os_now(void);

/* A time of that clock, as this process's system calls take it. */
struct timespec os_deadline(uint64_t time);

/* The kernel takes NEVER as a time so far off that it needs no timer. */
static inline struct timespec os_timespec(uint64_t time)
{
    return (struct timespec){.tv_sec = (time_t)(time / SECOND), .tv_nsec = (long)(time % SECOND)};
}

void os_sleep(uint64_t duration);

/* Always with a time-out: without one, SA_RESTART would hide signals from the caller. */
static inline int os_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t deadline)
{
    const struct timespec until = os_deadline(deadline);

    return os_futex_wait_until(word, expected, &until);
}

/* Reads the offset of the process's time namespace. Call it at start-up, after a fork and after
 * setns. Without /proc the offset stays as it was. */
void os_clock_align(void);

/* The clock's lead over the kernel's tick count, which no namespace changes; or 0 if that cannot be
 * had. Processes whose clocks agree get nearly the same. */
uint64_t os_clock_fingerprint(void);
bool os_clock_has_fingerprint(uint64_t fingerprint);

/* os_now at under half the cost, for timing calls that did not wait.
 *
 * It counts processor cycles from this thread's last real reading, and takes a new one after 100
 * us. So even a cycle counter that jumps or changes speed puts it out by no more than that. Two
 * readings can be out of order. */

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
