/* Hard byte and IOPS limits, paced continuously.
 *
 * Each limit keeps the time at which what it has let through is paid for. A request may go once
 * that time has come, whatever its size, and then pushes it on. */
#ifndef RWSCHED_CORE_LIMIT_H
#define RWSCHED_CORE_LIMIT_H

#include "core/cost.h"

#include <stdatomic.h>

#define UNLIMITED UINT64_C(0)
#define DEFAULT_BURST (20 * MILLISECOND)

/* Time that a waiter oversleeps is made up afterwards, to this much. */
#define CATCH_UP (10 * MILLISECOND)

enum limit_kind {
    LIMIT_RBPS,
    LIMIT_WBPS,
    LIMIT_BPS,
    LIMIT_RIOPS,
    LIMIT_WIOPS,
    LIMIT_IOPS,
    LIMIT_KINDS,
};

struct limit_config {
    uint64_t rate[LIMIT_KINDS]; /* a second, or UNLIMITED */
    uint64_t burst;
};

struct limits {
    struct limit_config config;
    _Atomic uint64_t paid_at[LIMIT_KINDS]; /* written under the lock, and also read without */
    /* A discard takes the disk far less time than a write, yet some. So freed bytes are held to the
     * limit on written ones, on an account of their own, which delays no write. */
    _Atomic uint64_t freed_at;
};

/* A limit whose rate changes forgets its debt. */
void limits_configure(struct limits *limits, const struct limit_config *config, uint64_t now);

bool limits_bind(const struct limits *limits, enum direction dir);
bool limits_are_set(const struct limit_config *config);
bool limits_bind_one_direction(const struct limits *limits);
uint64_t limits_open_at(const struct limits *limits, enum direction dir);

/* Whether half the burst is saved up: a limit that anybody competes for stays short of that. */
bool limits_are_slack(const struct limits *limits, enum direction dir, uint64_t now);

/* The time that `ticket` takes of the tightest limit. */
uint64_t limits_duration(const struct limits *limits, enum direction dir, struct ticket ticket);

void limits_charge(struct limits *limits, enum direction dir, struct ticket ticket,
                   uint64_t arrived, uint64_t now);
void limits_refund(struct limits *limits, enum direction dir, struct ticket ticket);

/* The largest request that still paces smoothly, or NO_SPLIT. */
uint64_t limits_part_size(const struct limits *limits, enum direction dir);

/* A floor is the opposite of a limit. Returns when a class is due its next request. */
uint64_t floor_due_after(uint64_t floor_at, uint64_t rate, uint64_t bytes, uint64_t now);

#endif
