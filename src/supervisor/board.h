/* What outlasts the death of either partner (partners.h): shared memory, and a few descriptors. */
#ifndef RWSCHED_SUPERVISOR_BOARD_H
#define RWSCHED_SUPERVISOR_BOARD_H

#include "domain/ledger.h"

#include <linux/seccomp.h>

enum {
    MAX_WORKERS = 512,
    MAX_TRACED = 1024,
};

enum board_fd {
    LISTENER_FD = 3,
    PROGRAM_FD, /* a pidfd of the first program */
    PARTNER_FD, /* a socket, which carries requests to trace and closes at the other's death */
    FIRST_FREE_FD,
};

struct board {
    struct seccomp_notif traps[MAX_WORKERS]; /* one that is not answered yet has an id */
    pid_t traced[MAX_TRACED];                /* for the next keeper */
    pid_t program;
    unsigned supervisors; /* that have been started */
    struct ledger *ledger;
};

#endif
