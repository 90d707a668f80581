#include "control/estimator_parts.h"

uint64_t estimator_cost(const struct estimator *estimator, enum direction dir, struct ticket ticket)
{
    return price_cost(&estimator->price, dir, ticket) / TOKENS_PER_NS;
}

/* The four terms of the price, in ns. */
static uint64_t terms_of(const struct price *price, const struct traffic *traffic,
                         uint64_t terms[2 * DIRECTIONS])
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        terms[dir] = scale(traffic->ops[dir], price->per_op[dir], TOKENS_PER_NS);
        terms[DIRECTIONS + dir] =
            scale(traffic->bytes[dir], price->per_byte[dir], TOKENS_PER_NS << PER_BYTE_SHIFT);
    }
    return max_u64(terms[0] + terms[1] + terms[2] + terms[3], 1);
}

uint64_t estimator_total_cost(const struct price *price, const struct traffic *traffic)
{
    return terms_of(price, traffic, (uint64_t[2 * DIRECTIONS]){0});
}

uint64_t pricing_mean_cost(const struct estimator *estimator, const struct traffic *traffic)
{
    return estimator_total_cost(&estimator->price, traffic) / max_u64(traffic_ops(traffic), 1);
}

uint64_t estimator_round_trip(const struct estimator *estimator, uint64_t cost)
{
    const uint64_t probed =
        min_u64(pricing_mean_cost(estimator, &estimator->probed), estimator->round_trip);

    return estimator->round_trip - probed + cost;
}

/* Multiplies the cost of the traffic by ratio / ONE. Each term moves by its part in that cost, so
 * that traffic of other shapes tells them apart. Until the disk has been full, all move alike. */
void pricing_scale(struct estimator *estimator, const struct traffic *traffic, uint64_t ratio)
{
    struct price *const price = &estimator->price;
    uint64_t terms[2 * DIRECTIONS];
    uint64_t largest = 1;

    terms_of(price, traffic, terms);
    for (size_t i = 0; i < ARRAY_LENGTH(terms); i++)
        largest = max_u64(largest, terms[i]);
    for (size_t i = 0; i < ARRAY_LENGTH(terms); i++) {
        _Atomic uint64_t *const term =
            i < DIRECTIONS ? &price->per_op[i] : &price->per_byte[i - DIRECTIONS];
        const uint64_t part = estimator->full_at == 0 || !estimator->has_sent[i % DIRECTIONS]
                                  ? ONE
                                  : scale(terms[i], ONE, largest);

        *term = max_u64(scale(*term, (ONE - part) * ONE + part * ratio, ONE * ONE), 256);
    }
}

/* By at most `most` / ONE. The price falls ever faster from one at which the disk was full, and by
 * 1/e in `haste`. */
void pricing_lower(struct estimator *estimator, const struct traffic *traffic, uint64_t most,
                   uint64_t time, uint64_t haste)
{
    const uint64_t since =
        estimator->full_at != 0 ? estimator->latest.at - estimator->full_at : NEVER;
    const uint64_t step = scale(scale(ONE, time, haste), min_u64(since, 8 * haste), 8 * haste);

    pricing_scale(estimator, traffic, ONE - min_u64(step, most));
}

void pricing_raise(struct estimator *estimator, const struct traffic *traffic, uint64_t ratio)
{
    pricing_scale(estimator, traffic, ratio);
    estimator->full_at = estimator->latest.at;
}
