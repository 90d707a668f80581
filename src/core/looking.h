/* When a disk's counters are worth reading, and what follows from them. The core reads nothing
 * itself: its caller asks which devices are due, and hands in what it finds. Callers hold the lock.
 */
#ifndef RWSCHED_CORE_LOOKING_H
#define RWSCHED_CORE_LOOKING_H

#include "core/state.h"

/* A request that took this long is a reason to ask, even if nothing waits. */
#define SLOW_COMPLETION (2 * MILLISECOND)

/* A request that has just arrived or completed. */
struct occasion {
    const struct demand *demand; /* NULL if there is none */
    bool has_completed;
};

/* A bit for each device. */
uint64_t looking_due(struct scheduler *scheduler, struct occasion occasion, uint64_t now);

/* `reading` is NULL if there is none to be had. Grant what can go afterwards. */
void looking_report(struct scheduler *scheduler, size_t index, const struct disk_reading *reading,
                    uint64_t now);

#endif
