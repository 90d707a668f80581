/* The net under all ways in. The kernel counts what a job's processes read from disks and dirty,
 * and its ledger counts how much of that passed the scheduler. The rest escaped, and the user is
 * told. */
#ifndef RWSCHED_DOMAIN_LEDGER_H
#define RWSCHED_DOMAIN_LEDGER_H

#include "core/units.h"

#include <stdatomic.h>
#include <sys/types.h>

enum {
    MAX_LEDGERS = 256,
};

/* What the job's processes have met, that could explain an escape. */
enum escape_cause {
    ESCAPE_PRIVILEGED = 1 << 0,
    ESCAPE_UNSUPERVISED = 1 << 1,
    ESCAPE_RAW_URING = 1 << 2,
    ESCAPE_UNSCHEDULED = 1 << 3, /* a process in which the library is not active */
    ESCAPE_ASKED_FOR = 1 << 4,
};

struct ledger {
    _Alignas(64) _Atomic uint64_t job; /* 0 while it is free */
    _Atomic uint64_t used_at;
    _Atomic uint64_t scheduled[DIRECTIONS];
    uint64_t counted_before[DIRECTIONS];
    _Atomic uint32_t causes;
    _Atomic pid_t reporter; /* the command itself, if it has taken the place of `run`; else 0 */
};

/* Takes a free ledger, or else the one that has been idle for longest. */
struct ledger *ledger_open(struct ledger ledgers[MAX_LEDGERS], uint64_t job, pid_t reporter);

/* NULL if the job has none, which the functions below accept. */
struct ledger *ledger_find(struct ledger ledgers[MAX_LEDGERS], uint64_t job);

void ledger_add(struct ledger *ledger, enum direction dir, uint64_t bytes);
void ledger_note(struct ledger *ledger, enum escape_cause cause);

/* What the kernel has counted for this process, and for the children that it has waited for. */
void ledger_count_own(uint64_t counted[DIRECTIONS]);

/* Warns if a material part has escaped, or with `always` says how much. Frees the ledger, unless
 * another job has taken it. */
void ledger_close(struct ledger *ledger, uint64_t job, const uint64_t counted[DIRECTIONS],
                  bool always);

#endif
