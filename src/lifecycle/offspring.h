/* The programs that this process starts (job/handover.h). */
#ifndef RWSCHED_LIFECYCLE_OFFSPRING_H
#define RWSCHED_LIFECYCLE_OFFSPRING_H

#include "process/next.h"

#include <stdbool.h>
#include <stddef.h>

void offspring_start(void);

enum start_flag {
    START_SEARCHES = 1, /* as execvp does */
    START_IN_CHILD = 2,
};

/* Makes a call of exec or posix_spawn, whose word at `place` is the environment. `path` is 0 if the
 * program is given by a descriptor. Either may be a bad pointer. */
int offspring_run(const struct next_call *call, long path, size_t place, unsigned flags);

/* Makes a call of system or popen. */
long offspring_run_shell(struct next_call call);

#endif
