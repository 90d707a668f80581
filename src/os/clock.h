/* The clock that all members of a domain share: the kernel's monotonic one, as it reads outside any
 * time namespace. libc's clock_gettime may be another preloaded library's fake, so we call the
 * vDSO. */
#ifndef RWSCHED_OS_CLOCK_H
#define RWSCHED_OS_CLOCK_H

#include "core/units.h"

#include <time.h>

uint64_t os_now(void);

/* A time of that clock, as this process's system calls take it. */
struct timespec os_deadline(uint64_t time);

/* The kernel takes NEVER as a time so far off that it needs no timer. */
static inline struct timespec os_timespec(uint64_t time)
{
    return (struct timespec){.tv_sec = (time_t)(time / SECOND), .tv_nsec = (long)(time % SECOND)};
}

/* Reads the offset of the process's time namespace. Call it at start-up, after a fork and after
 * setns. Without /proc the offset stays as it was. */
void os_clock_align(void);

/* The clock's lead over the kernel's tick count, which no namespace changes; or 0 if that cannot be
 * had. Processes whose clocks agree get nearly the same. */
uint64_t os_clock_fingerprint(void);
bool os_clock_has_fingerprint(uint64_t fingerprint);

#endif
