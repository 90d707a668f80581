/* The ticket model: what a request costs in disk time. */
#ifndef RWSCHED_CORE_COST_H
#define RWSCHED_CORE_COST_H

#include "core/units.h"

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

struct price {
    uint64_t per_op[DIRECTIONS];   /* tokens */
    uint64_t per_byte[DIRECTIONS]; /* tokens << PER_BYTE_SHIFT */
};

struct amount {
    uint32_t bytes;
    uint32_t ops;
};

struct price price_from_model(const struct disk_model *model);

/* The largest request worth sending whole when `budget` tokens may be in flight. */
uint64_t price_part_size(const struct price *price, enum direction dir, uint64_t budget);

/* In 1..COST_MAX. Rounds up, so that the disk is never given more than the model allows. */
static inline uint64_t price_cost(const struct price *price, enum direction dir,
                                  struct amount amount)
{
    const uint128_t scaled = (uint128_t)price->per_byte[dir] * amount.bytes;
    const uint128_t cost = (uint128_t)price->per_op[dir] * amount.ops +
                           ((scaled + (UINT64_C(1) << PER_BYTE_SHIFT) - 1) >> PER_BYTE_SHIFT);

    return cost > COST_MAX ? COST_MAX : max_u64((uint64_t)cost, 1);
}

#endif
