/* A program that installs a seccomp filter on itself. From then on we make only the calls that it
 * allows, and if those are too few, pass all I/O through. */
#ifndef RWSCHED_LIFECYCLE_SANDBOX_H
#define RWSCHED_LIFECYCLE_SANDBOX_H

#include <stddef.h>

#include "process/next.h"

/* These make the program's call of prctl or seccomp, which returns -1 on failure. */
int sandbox_prctl(const struct next_call *call);
long sandbox_seccomp(const struct next_call *call);

/* Makes a call of exec, whose word at `place` is that environment. If the new program will be
 * unable to probe the filter, its environment tells it. */
int sandbox_exec(struct next_call call, size_t place, char *const *environment);

#endif
