/* Setting a process up to schedule I/O: its own under the library, or others' in the tracer. */
#ifndef RWSCHED_ENTRY_STARTUP_H
#define RWSCHED_ENTRY_STARTUP_H

#include "job/membership.h"
#include "rules/rules.h"

void startup_open_log(void);

/* For a process that is a member already. Returns false if memory is short. */
bool startup_adopt(const struct membership *membership);

/* Follows the environment. The caller then makes the process active. */
bool startup_schedule(struct rules_error *error);

void startup_after_fork(void);

#endif
