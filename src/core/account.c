#include "core/account.h"

/* A class that is away for a moment, as a blocking thread is between calls, keeps its credit: the
 * others may have to give back this much disk time each. */
#define BRIEF_CREDIT (8 * MILLISECOND * TOKENS_PER_NS)

/* One that has been away for IDLE_AFTER starts at most this much of its own time ahead. */
#define IDLE_CREDIT (MILLISECOND * TOKENS_PER_NS)
#define IDLE_AFTER (50 * MILLISECOND)

/* Keeps cost/shares precise for the cheapest request at the most shares. */
enum {
    ACCOUNT_SCALE = 1024,
};

uint64_t account_step(uint64_t cost, uint32_t shares)
{
    return max_u64(cost * ACCOUNT_SCALE / max_u64(shares, 1), 1);
}

void account_rejoin(struct account *account, uint32_t shares,
                    const struct virtual_time *virtual_time, uint64_t now)
{
    uint64_t lowest = virtual_time->floor;

    if (subtract_or_zero(now, account->served_at) > IDLE_AFTER)
        lowest = wrap_max(lowest, virtual_time->clock - account_step(IDLE_CREDIT, shares));
    /* Nobody leads the clock by more than a step, unless the clock has lapped them. */
    if (wrap_lead(account->balance, virtual_time->clock) > (int64_t)account->last_step)
        account->balance = lowest;
    account->balance = wrap_max(account->balance, lowest);
}

void account_charge(struct account *account, uint32_t shares, struct virtual_time *virtual_time,
                    uint64_t cost, uint64_t now)
{
    const uint64_t start = wrap_max(account->balance, virtual_time->floor);

    virtual_time->clock = wrap_max(virtual_time->clock, start);
    virtual_time->floor = wrap_max(virtual_time->floor, start - account_step(BRIEF_CREDIT, shares));
    account->last_step = account_step(cost, shares);
    account->balance = start + account->last_step;
    account->served_at = now;
}

void account_refund(struct account *account, uint32_t shares, uint64_t cost)
{
    account->balance -= min_u64(account_step(cost, shares), account->last_step);
}
