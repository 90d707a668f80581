/* What each of several competing siblings has been served, in cost over shares. The lowest goes. */
#ifndef RWSCHED_CORE_ACCOUNT_H
#define RWSCHED_CORE_ACCOUNT_H

#include "core/units.h"

struct account {
    uint64_t balance;
    uint64_t last_step;
    uint64_t served_at;
};

/* How far a set of siblings has got. */
struct virtual_time {
    uint64_t clock; /* the highest balance at which a sibling was served */
    uint64_t floor; /* no balance counts as lower */
};

/* At least 1. */
uint64_t account_step(uint64_t cost, uint32_t shares);

/* Bounds the credit of an account that has had nothing queued. */
void account_rejoin(struct account *account, uint32_t shares,
                    const struct virtual_time *virtual_time, uint64_t now);
void account_charge(struct account *account, uint32_t shares, struct virtual_time *virtual_time,
                    uint64_t cost, uint64_t now);

/* Takes back at most what the latest charge added. */
void account_refund(struct account *account, uint32_t shares, uint64_t cost);

#endif
