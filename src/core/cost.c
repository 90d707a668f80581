#include "core/cost.h"

#define TOKENS_PER_SECOND (TOKENS_PER_NS * SECOND)

/* A part's bytes cost at least this many times its operation, or splitting would waste the disk:
 * on a rotating one, 64 KiB parts would each be priced as a seek. */
enum {
    BYTES_TO_OP_RATIO = 3,
};

void price_set(struct price *price, const struct disk_model *model, bool takes_larger_term)
{
    price->takes_larger_term = takes_larger_term;
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        price->per_op[dir] = divide_up(TOKENS_PER_SECOND, max_u64(model->iops[dir], 1));
        price->per_byte[dir] =
            divide_up(TOKENS_PER_SECOND << PER_BYTE_SHIFT, max_u64(model->bandwidth[dir], 1));
    }
}

struct disk_model price_model(const struct price *price)
{
    struct disk_model model;

    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        model.iops[dir] = TOKENS_PER_SECOND / max_u64(price->per_op[dir], 1);
        model.bandwidth[dir] =
            (TOKENS_PER_SECOND << PER_BYTE_SHIFT) / max_u64(price->per_byte[dir], 1);
    }
    return model;
}

uint64_t price_part_size(const struct price *price, enum direction dir, uint64_t budget)
{
    const uint64_t for_bytes = max_u64(subtract_or_zero(budget, price->per_op[dir]),
                                       BYTES_TO_OP_RATIO * price->per_op[dir]);
    const uint128_t bytes =
        ((uint128_t)for_bytes << PER_BYTE_SHIFT) / max_u64(price->per_byte[dir], 1);

    if (bytes > INT32_MAX)
        return NO_SPLIT;
    return max_u64((uint64_t)bytes / MIN_PART * MIN_PART, MIN_PART);
}
