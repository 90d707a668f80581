#include "core/limit.h"

#include <string.h>

enum {
    KINDS_PER_DIRECTION = 4,
    PARTS_PER_SECOND = 100,
};

static const enum limit_kind kinds_of[DIRECTIONS][KINDS_PER_DIRECTION] = {
    [DIR_READ] = {LIMIT_RBPS, LIMIT_BPS, LIMIT_RIOPS, LIMIT_IOPS},
    [DIR_WRITE] = {LIMIT_WBPS, LIMIT_BPS, LIMIT_WIOPS, LIMIT_IOPS},
};

static bool counts_bytes(enum limit_kind kind)
{
    return kind <= LIMIT_BPS;
}

static uint64_t duration(const struct limits *limits, enum limit_kind kind, struct ticket ticket)
{
    const uint64_t rate = limits->config.rate[kind];

    if (rate == UNLIMITED)
        return 0;
    return divide_up((counts_bytes(kind) ? ticket.bytes : ticket.ops) * SECOND, rate);
}

static void set_paid_at(struct limits *limits, enum limit_kind kind, uint64_t time)
{
    atomic_store_explicit(&limits->paid_at[kind], time, memory_order_relaxed);
}

void limits_configure(struct limits *limits, const struct limit_config *config, uint64_t now)
{
    for (enum limit_kind kind = 0; kind < LIMIT_KINDS; kind++) {
        if (config->rate[kind] != limits->config.rate[kind])
            set_paid_at(limits, kind, min_u64(limits->paid_at[kind], now));
    }
    limits->freed_at = 0;
    limits->config = *config;
}

bool limits_bind(const struct limits *limits, enum direction dir)
{
    for (size_t i = 0; i < KINDS_PER_DIRECTION; i++) {
        if (limits->config.rate[kinds_of[dir][i]] != UNLIMITED)
            return true;
    }
    return false;
}

bool limits_are_set(const struct limit_config *config)
{
    return memcmp(config->rate, (uint64_t[LIMIT_KINDS]){UNLIMITED}, sizeof config->rate) != 0;
}

bool limits_bind_one_direction(const struct limits *limits)
{
    const uint64_t *const rate = limits->config.rate;

    return (rate[LIMIT_RBPS] | rate[LIMIT_WBPS] | rate[LIMIT_RIOPS] | rate[LIMIT_WIOPS]) !=
           UNLIMITED;
}

uint64_t limits_open_at(const struct limits *limits, enum direction dir)
{
    uint64_t latest = 0;

    for (size_t i = 0; i < KINDS_PER_DIRECTION; i++) {
        const enum limit_kind kind = kinds_of[dir][i];

        if (limits->config.rate[kind] != UNLIMITED)
            latest = max_u64(latest, limits->paid_at[kind]);
    }
    return latest;
}

bool limits_are_slack(const struct limits *limits, enum direction dir, uint64_t now)
{
    return limits_open_at(limits, dir) + limits->config.burst / 2 <= now;
}

uint64_t limits_duration(const struct limits *limits, enum direction dir, struct ticket ticket)
{
    uint64_t longest = 0;

    for (size_t i = 0; i < KINDS_PER_DIRECTION; i++)
        longest = max_u64(longest, duration(limits, kinds_of[dir][i], ticket));
    return longest;
}

void limits_charge(struct limits *limits, enum direction dir, struct ticket ticket,
                   uint64_t arrived, uint64_t now)
{
    /* Unused time counts back to the burst, or further if this request was there to use it. */
    const uint64_t oldest = min_u64(subtract_or_zero(now, limits->config.burst),
                                    max_u64(arrived, subtract_or_zero(now, CATCH_UP)));

    for (size_t i = 0; i < KINDS_PER_DIRECTION; i++) {
        const enum limit_kind kind = kinds_of[dir][i];
        const uint64_t time = duration(limits, kind, ticket);
        uint64_t paid_at = limits->paid_at[kind];

        /* A slack limit is charged without the lock. */
        while (time != 0 &&
               !atomic_compare_exchange_weak(&limits->paid_at[kind], &paid_at,
                                             min_u64(max_u64(paid_at, oldest) + time, NEVER / 4))) {
        }
    }
}

void limits_refund(struct limits *limits, enum direction dir, struct ticket ticket)
{
    for (size_t i = 0; i < KINDS_PER_DIRECTION; i++) {
        const enum limit_kind kind = kinds_of[dir][i];

        set_paid_at(limits, kind,
                    subtract_or_zero(limits->paid_at[kind], duration(limits, kind, ticket)));
    }
}

uint64_t limits_part_size(const struct limits *limits, enum direction dir)
{
    uint64_t bytes = UINT64_MAX;
    uint64_t parts = PARTS_PER_SECOND;

    for (size_t i = 0; i < KINDS_PER_DIRECTION; i++) {
        const enum limit_kind kind = kinds_of[dir][i];
        const uint64_t rate = limits->config.rate[kind];

        if (rate != UNLIMITED && counts_bytes(kind))
            bytes = min_u64(bytes, rate);
        /* Parts count as operations: leave an IOPS limit room for the whole byte limit. */
        if (rate != UNLIMITED && !counts_bytes(kind))
            parts = min_u64(parts, divide_up(rate, 2));
    }
    if (bytes == UINT64_MAX)
        return NO_SPLIT;
    return divide_up(divide_up(bytes, parts), MIN_PART) * MIN_PART;
}

/* A class that has been above its floor leaves the disk alone for this long before it insists. */
#define FLOOR_PATIENCE (250 * MILLISECOND)

uint64_t floor_due_after(uint64_t floor_at, uint64_t rate, uint64_t bytes, uint64_t now)
{
    const uint64_t time = scale(bytes, SECOND, rate);
    /* An idle class earns no more than the time that it may have overslept. */
    const uint64_t from = max_u64(floor_at, subtract_or_zero(now, max_u64(time / 2, CATCH_UP)));

    return min_u64(from + time, now + max_u64(time, FLOOR_PATIENCE));
}
