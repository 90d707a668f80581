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
    return cost + subtract_or_zero(estimator->round_trip,
                                   pricing_mean_cost(estimator, &estimator->probed));
}

/* Multiplies the cost of the traffic by ratio / ONE. Each term moves by its part in that cost, so
 * that traffic of other shapes tells them apart. Until the disk has been full, all move alike. */
void pricing_scale(struct estimator *estimator, const struct traffic *traffic, uint64_t ratio)
{
    uint64_t terms[2 * DIRECTIONS];
    uint64_t largest = 1;

    terms_of(&estimator->price, traffic, terms);
    for (size_t i = 0; i < ARRAY_LENGTH(terms); i++)
        largest = max_u64(largest, terms[i]);
    for (size_t i = 0; i < ARRAY_LENGTH(terms); i++) {
        _Atomic uint64_t *const term = i < DIRECTIONS ? &estimator->price.per_op[i]
                                                      : &estimator->price.per_byte[i - DIRECTIONS];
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
    const uint64_t since = estimator->may_fall ? NEVER : estimator->latest.at - estimator->full_at;
    const uint64_t step = scale(scale(ONE, time, haste), min_u64(since, 8 * haste), 8 * haste);

    pricing_scale(estimator, traffic, ONE - min_u64(step, most));
}

/* A steep rise may be for a stall that passes, so the price does not linger there. */
void pricing_raise(struct estimator *estimator, const struct traffic *traffic, uint64_t ratio)
{
    pricing_scale(estimator, traffic, ratio);
    estimator->full_at = estimator->latest.at;
    estimator->may_fall = ratio >= 2 * ONE;
}

/* A disk on which even the least chunk overruns its time may be short of operations, and not of
 * bytes. So once its price is proven we try twice the bytes at that cost, until it has to rise. */
void pricing_try_chunk(struct estimator *estimator, const struct traffic *done, bool is_proven)
{
    const enum direction dir = done->bytes[DIR_WRITE] > done->bytes[DIR_READ];
    struct trial *const trial = &estimator->trials[dir];
    const uint32_t chunk = (uint32_t)max_u64(trial->chunk, MIN_PART);
    uint64_t cost = estimator_cost(estimator, dir, (struct ticket){chunk, 1});
    const uint64_t now = estimator->latest.at;
    const bool is_ours = estimator->spares_others && 2 * estimator->own_ops > traffic_ops(done);
    const bool overruns = cost > max_u64(estimator->goal, MILLISECOND) * 5 / 8;
    const bool has_held = chunk == MIN_PART || cost < trial->cost * 4 / 3;
    const uint64_t bar = now < trial->ends_at ? now + (trial->is_retry ? 32 : 4) * SECOND : 0;
    const bool is_due = now >= max_u64(trial->ends_at, trial->barred_until);
    const bool disk_has_changed = cost > 2 * trial->cost || cost < trial->cost * 5 / 8;

    if (chunk > MIN_PART && cost > trial->cost * 8 / 5)
        *trial = (struct trial){chunk / 2, trial->cost, .barred_until = bar};
    else if (is_proven && is_ours && overruns && has_held && (is_due || disk_has_changed) &&
             chunk < least_given(8 * MIN_PART, estimator->latest.largest_request))
        *trial = (struct trial){2 * chunk, cost, now + FIRST_LOOK + 16 * cost,
                                .is_retry = is_due && trial->barred_until != 0};
    else
        return;
    cost = estimator_cost(estimator, dir, (struct ticket){trial->chunk, 1});
    pricing_scale(estimator, done, scale(trial->cost, ONE, cost));
}
