/* A program that installs a seccomp filter on itself. From then on we make only the calls that it
 * allows, and if those are too few, pass all I/O through. */
#ifndef RWSCHED_LIFECYCLE_SANDBOX_H
#define RWSCHED_LIFECYCLE_SANDBOX_H

#include <stddef.h>

/* Makes the program's call, which returns -1 on failure. */
typedef long install_function(const void *arguments);

/* `mode` is SECCOMP_MODE_STRICT or SECCOMP_MODE_FILTER, and `program` may be a bad pointer. */
long sandbox_enter(unsigned long mode, const void *program, install_function *install,
                   const void *arguments);

typedef int exec_function(const void *arguments, char *const *environment);

/* Calls `exec`. If the new program will be unable to probe the filter, its environment tells it. */
int sandbox_exec(exec_function *exec, const void *arguments, char *const *environment);

#endif
