#include "core/bucket.h"

/* A lease word is period:16, requests:16, weight:32, so that one exchange updates all three. */
enum {
    PERIOD_SHIFT = 48,
    REQUESTS_SHIFT = 32,
};

#define MAX_LEASE_WEIGHT (UINT64_C(1) << 30)

/* No run of requests digs this deep: head has lapped the tail during a long idle time. */
#define IMPOSSIBLE_DEBT (INT64_C(1) << 56)

static uint16_t period_at(uint64_t now)
{
    return (uint16_t)(now / LEASE_PERIOD);
}

static uint16_t word_period(uint64_t word)
{
    return (uint16_t)(word >> PERIOD_SHIFT);
}

static uint16_t word_requests(uint64_t word)
{
    return (uint16_t)(word >> REQUESTS_SHIFT);
}

static uint32_t word_weight(uint64_t word)
{
    return (uint32_t)word;
}

static uint64_t word_share(struct lease lease)
{
    return (UINT64_C(1) << REQUESTS_SHIFT) + lease.weight;
}

static uint64_t earned_by(const struct bucket *bucket, uint64_t now)
{
    return (uint64_t)((uint128_t)now * bucket->rate_factor / (RATE_FACTOR_ONE / TOKENS_PER_NS));
}

void bucket_configure(struct bucket *bucket, uint64_t rate_factor, uint64_t window, uint64_t now)
{
    bucket->rate_factor = rate_factor;
    bucket->window = window;
    bucket->head_offset = bucket->tail + window - earned_by(bucket, now);
}

int64_t bucket_take(struct bucket *bucket, uint64_t burst, uint64_t cost, uint64_t now)
{
    const uint64_t head = bucket->head_offset + earned_by(bucket, now);

    for (uint64_t tail = bucket->tail;;) {
        const int64_t lead = wrap_lead(head, tail);
        const int64_t level =
            lead <= (int64_t)burst && lead > -IMPOSSIBLE_DEBT ? lead : (int64_t)burst;
        const uint64_t next = head - (uint64_t)level + (level >= (int64_t)cost ? cost : 0);

        if (next == tail || atomic_compare_exchange_weak(&bucket->tail, &tail, next))
            return level - (int64_t)cost;
    }
}

uint64_t bucket_time_to_earn(const struct bucket *bucket, uint64_t tokens)
{
    const uint128_t time =
        (uint128_t)tokens * (RATE_FACTOR_ONE / TOKENS_PER_NS) / max_u64(bucket->rate_factor, 1);

    return time < NEVER / 4 ? (uint64_t)time + 1 : NEVER / 4;
}

struct in_flight bucket_in_flight(const struct bucket *bucket, uint64_t now)
{
    struct in_flight total = {0};

    for (size_t i = 0; i < ARRAY_LENGTH(bucket->leases); i++) {
        const uint64_t word = bucket->leases[i];
        /* Another thread's clock reading may be one period newer than ours. */
        const int16_t age = (int16_t)(period_at(now) - word_period(word));

        if (age >= -1 && age <= 1) {
            total.tokens += word_weight(word) * TOKENS_PER_NS;
            total.requests += word_requests(word);
        }
    }
    return total;
}

struct lease bucket_lease(struct bucket *bucket, uint64_t cost, uint64_t now)
{
    const struct lease lease = {
        .weight = (uint32_t)min_u64(divide_up(cost, TOKENS_PER_NS), MAX_LEASE_WEIGHT),
        .period = period_at(now),
    };
    _Atomic uint64_t *const slot = &bucket->leases[lease.period % 2];
    uint64_t word = *slot;
    uint64_t live;

    do {
        live = word_period(word) == lease.period ? word : (uint64_t)lease.period << PERIOD_SHIFT;
        /* A total this large has closed the window many times over. */
        if (word_requests(live) == UINT16_MAX || word_weight(live) > UINT32_MAX - lease.weight)
            return (struct lease){0};
    } while (!atomic_compare_exchange_weak(slot, &word, live + word_share(lease)));
    return lease;
}

void bucket_release(struct bucket *bucket, struct lease lease)
{
    _Atomic uint64_t *const slot = &bucket->leases[lease.period % 2];
    uint64_t word = *slot;

    do {
        if (lease.weight == 0 || word_period(word) != lease.period || word_requests(word) == 0 ||
            word_weight(word) < lease.weight)
            return;
    } while (!atomic_compare_exchange_weak(slot, &word, word - word_share(lease)));
}

void bucket_drop_leases(struct bucket *bucket)
{
    for (size_t i = 0; i < ARRAY_LENGTH(bucket->leases); i++)
        bucket->leases[i] = 0;
}
