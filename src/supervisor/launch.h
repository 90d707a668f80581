/* Scheduling a program that the library cannot serve, from outside it.
 *
 * A seccomp filter traps the program's file calls (traps.h), and a supervisor holds each for as
 * long as the scheduler says and then lets the kernel carry it out (serving.h). It never makes a
 * call in the program's place, so it cannot change a result. The filter cannot be taken off again,
 * and without a listener it would fail every trapped call. So two processes hold the listener, and
 * each replaces the other if that dies (partners.h). */
#ifndef RWSCHED_SUPERVISOR_LAUNCH_H
#define RWSCHED_SUPERVISOR_LAUNCH_H

/* Becomes the program, supervised or else with a line that says why not. Returns only if exec
 * fails, with errno set. */
void supervisor_launch(const char *path, char **argv);

#endif
