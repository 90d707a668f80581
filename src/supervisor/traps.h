/* The filter: which of a program's calls wait for the supervisor. */
#ifndef RWSCHED_SUPERVISOR_TRAPS_H
#define RWSCHED_SUPERVISOR_TRAPS_H

#include <linux/seccomp.h>
#include <stdbool.h>

/* Puts it on this process. Returns the listener; or -1, and sets `problem`. */
int traps_install(const char **problem);

bool traps_include(long number);

/* Lets a trapped call go on to the kernel. Harmless if it has been answered, or its thread is dead.
 */
void traps_let_go(int listener, const struct seccomp_notif *trap);

/* Makes it return a value or -errno instead. */
void traps_answer(int listener, const struct seccomp_notif *trap, long result);

#endif
