/* The one rule for what may be in a disk: by Little's law, rate x (round trip + half of the goal).
 * The goal is how long others may be made to wait, and a chunk is sized to take its other half.
 * Costs are disk time, so the rate is 1, and the rule gives a time: the window.
 *
 * The bucket applies it to its leases. A class that yields applies it to the kernel's count of
 * requests in flight, whoever sent them. That class also sends no faster than the disk can work,
 * since a write cache, and the count before Linux 6.10, leave part of the queue out. And it sends
 * nothing during a pause (control/estimator.h). Below its floor it sends regardless.
 *
 * Example: a volume does 125 MiB/s, and adds 0.6 ms. The goal is 1 ms, so a chunk is 64 KiB, the
 * round trip 1.1 ms and the window 1.6 ms: three chunks. A neighbour's read finds one being served
 * and at most one waiting. If the neighbour suddenly keeps 16 in flight, we send nothing.
 *
 * Callers hold the lock. */
#ifndef RWSCHED_CONTROL_DEPTH_H
#define RWSCHED_CONTROL_DEPTH_H

#include "control/estimator.h"
#include "core/state.h"

#define DEFAULT_FLOOR (4 * MIB)

/* In ns, for requests of that cost. */
uint64_t depth_window(const struct estimator *estimator, uint64_t cost);

/* The goal of a class that yields and has named none. */
uint64_t depth_default_goal(const struct estimator *estimator);

/* One that keeps the disk busy, however late a sender wakes. */
uint64_t depth_ample_goal(const struct estimator *estimator);

/* When such a class may send the request, or else when to ask again. `in_flight` is the count at
 * the latest sample, and what has been sent since. */
uint64_t depth_opens_at(struct estimator *estimator, const struct demand *demand,
                        uint32_t in_flight, uint64_t now);

/* How soon the count in flight is worth sampling again. */
uint64_t depth_sample_interval(const struct estimator *estimator);

/* The bytes that the disk moves in so much time, in whole chunks of the least size. */
uint32_t depth_bytes_in(const struct estimator *estimator, enum direction dir, uint64_t time);
uint32_t depth_chunk(const struct estimator *estimator, enum direction dir);

#endif
