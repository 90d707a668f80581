/* Becoming a command, under the library. */
#ifndef RWSCHED_CLI_LAUNCH_H
#define RWSCHED_CLI_LAUNCH_H

#include "domain/ledger.h"

enum {
    EXIT_OWN_FAILURE = 125,
    EXIT_CANNOT_RUN = 126,
    EXIT_NOT_FOUND = 127,
};

/* Adds our library to LD_PRELOAD. Says why not, if it returns false. */
bool launch_preload(void);

/* `ledger` is the job's. */
_Noreturn void launch_exec(char **command, struct ledger *ledger);

#endif
