/* The rover token bucket, which says whether a disk may be given more.
 *
 * A token is a unit of disk time. Three counters that only grow and wrap, the rovers, count them:
 *
 *   tail  the total sent to the disk, or left unused for too long;
 *   head  the total that the clock has allowed, at the rate factor;
 *   ceil  the total completed, plus the window: what may be in flight.
 *
 * A request is sent only while tail is below both. It then advances tail by its whole cost, so a
 * request of any size can go, and those after it repay it. Head keeps the disk to its model. Ceil
 * keeps the disk's own queue short when it is slower than its model.
 *
 * Example: the window is 750 us, each request costs 300 us, and many are queued. At time 0, tail is
 * 0 and head and ceil are 750. Three go, and tail is 900. Head passes that at 150 us, but ceil does
 * so only when the first completes: at 300 us if the model is right, which makes ceil 1050 and lets
 * one more go. If the disk takes 600 us for each, requests go half as often, and still three are in
 * it.
 *
 * Two things keep late completions from costing throughput. Head is an offset from the clock, so it
 * needs no tick, and refill that ceil holds back stays owed. Ceil is derived, as tail - in flight +
 * window, where what is in flight is a sum of leases that expire: a request that hangs or a thread
 * that dies cannot leak tokens.
 *
 * Every function is safe without a lock. */
#ifndef RWSCHED_CORE_BUCKET_H
#define RWSCHED_CORE_BUCKET_H

#include "core/units.h"

#include <stdatomic.h>

/* A lease ends with the period after the one it began in: after 67 to 134 ms. */
#define LEASE_PERIOD (UINT64_C(1) << 26)
#define RATE_FACTOR_ONE (UINT64_C(1) << 20)

struct bucket {
    _Atomic uint64_t tail;
    _Atomic uint64_t head_offset;
    _Atomic uint64_t leases[2]; /* packed totals for the even and the odd period */
    _Atomic uint64_t window;    /* tokens */
    uint64_t rate_factor;       /* RATE_FACTOR_ONE is 1 */
};

struct lease {
    uint32_t weight; /* ns of disk time; 0 when nothing is leased */
    uint16_t period;
};

struct in_flight {
    uint64_t tokens;
    uint32_t requests;
};

/* Starts with one window of tokens saved up. Leases that are out stay valid. */
void bucket_configure(struct bucket *bucket, uint64_t rate_factor, uint64_t window, uint64_t now);

/* Moves tail past what is saved beyond `burst`, and then by `cost`, which may be 0, if head covers
 * all of that. Returns head - tail with the cost taken: negative if it was not, or in debt. */
int64_t bucket_take(struct bucket *bucket, uint64_t burst, uint64_t cost, uint64_t now);

/* How long head takes to advance by `tokens`. */
uint64_t bucket_time_to_earn(const struct bucket *bucket, uint64_t tokens);

struct in_flight bucket_in_flight(const struct bucket *bucket, uint64_t now);

struct lease bucket_lease(struct bucket *bucket, uint64_t cost, uint64_t now);
void bucket_release(struct bucket *bucket, struct lease lease);
void bucket_drop_leases(struct bucket *bucket);

#endif
