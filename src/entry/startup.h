/* Setting a process up to schedule I/O: its own under the library, or others' in a supervisor. */
#ifndef RWSCHED_ENTRY_STARTUP_H
#define RWSCHED_ENTRY_STARTUP_H

#include "rules/rules.h"

void startup_open_log(void);

/* Follows the environment. The caller then makes the process active. */
bool startup_schedule(struct rules_error *error);

void startup_after_fork(void);

#endif
