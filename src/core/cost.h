/* The ticket model: what a request costs in disk time.
 *
 * A ticket is the size of a request: its operations and its bytes. A model gives the disk's four
 * peak rates. At those, a ticket takes ops/iops + bytes/bandwidth seconds of the disk, with the
 * figures for its direction, and that time in tokens is its cost. With 50k write IOPS and 1000
 * MB/s, a write of 128 kB costs 20 + 128 = 148 us. */
#ifndef RWSCHED_CORE_COST_H
#define RWSCHED_CORE_COST_H

#include "core/units.h"

#include <stdatomic.h>

/* About five hours of disk time. Sums and scaled copies of a cost stay far from 2^63. */
#define COST_MAX (UINT64_C(1) << 50)
#define MIN_PART (64 * KIB)
#define NO_SPLIT UINT64_MAX

enum {
    PER_BYTE_SHIFT = 24,
};

struct disk_model {
    uint64_t iops[DIRECTIONS];
    uint64_t bandwidth[DIRECTIONS];
};

/* Atomic because a learnt price changes while it is read without the lock. */
struct price {
    _Atomic uint64_t per_op[DIRECTIONS];   /* tokens */
    _Atomic uint64_t per_byte[DIRECTIONS]; /* tokens << PER_BYTE_SHIFT */
    uint8_t takes_larger_term;             /* instead of the sum */
};

struct ticket {
    uint32_t bytes;
    uint32_t ops;
};

void price_set(struct price *price, const struct disk_model *model, bool takes_larger_term);

/* The model that the price stands for. */
struct disk_model price_model(const struct price *price);

/* The largest request worth sending whole when `budget` tokens may be in flight. */
uint64_t price_part_size(const struct price *price, enum direction dir, uint64_t budget);

/* In 1..COST_MAX. Rounds up, so that the disk is never given more than the model allows. */
static inline uint64_t price_cost(const struct price *price, enum direction dir,
                                  struct ticket ticket)
{
    const uint128_t scaled = (uint128_t)price->per_byte[dir] * ticket.bytes;
    const uint128_t for_bytes = (scaled + (UINT64_C(1) << PER_BYTE_SHIFT) - 1) >> PER_BYTE_SHIFT;
    const uint128_t for_ops = (uint128_t)price->per_op[dir] * ticket.ops;
    uint128_t cost = for_ops + for_bytes;

    if (price->takes_larger_term)
        cost = for_ops > for_bytes ? for_ops : for_bytes;
    return cost > COST_MAX ? COST_MAX : max_u64((uint64_t)cost, 1);
}

#endif
