/* Staying in the domain across a change of user.
 *
 * A process that leaves root keeps its mapping, but a program that it starts could not open the
 * domain's file. So under `rwsched run` it first opens a descriptor that such programs inherit.
 * Nobody else of that user gets in. The program did not open that descriptor, so it cannot close it
 * either. */
#ifndef RWSCHED_PROCESS_GUEST_H
#define RWSCHED_PROCESS_GUEST_H

#include <stdbool.h>
#include <sys/types.h>

/* Before the real and effective user become `user`, which may be -1. */
void guest_before_change_of_user(uid_t user);

/* Whether the descriptor lies in the range, and if so which it is. */
bool guest_fd_within(unsigned first, unsigned last, unsigned *fd);

void guest_before_exec(void);

/* Guards against other users of the domain (process/bus_error.h): if it may have any, before it is
 * joined; and afterwards, as soon as it gets one. `name` and `group` may be NULL. */
void guest_guard_before_joining(const char *name, const char *group);
void guest_guard_after_joining(void);

#endif
