/* Setting a process up to schedule I/O: its own under the library, or others' in a supervisor. */
#ifndef RWSCHED_SCHED_SCHEDULING_H
#define RWSCHED_SCHED_SCHEDULING_H

#include "rules/rules.h"

void scheduling_start_log(void);

/* Follows the environment. The caller then makes the process active. */
bool scheduling_start(struct rules_error *error);

void scheduling_after_fork(void);

#endif
