/* Keeping signals from failing a trapped call.
 *
 * Until the supervisor has received a call, a signal interrupts it, and a handler without
 * SA_RESTART then makes it fail with EINTR, which on a file it never would. So the keeper traces a
 * process that sets such a handler. When a signal has interrupted a call that would not have
 * blocked, it has the call made again after the handler, as if the signal had come a moment sooner.
 */
#ifndef RWSCHED_SUPERVISOR_TRACER_H
#define RWSCHED_SUPERVISOR_TRACER_H

#include "supervisor/board.h"

/* In the keeper. The first returns a descriptor that is readable when the second is due. */
int tracer_start(struct board *board);
void tracer_attend(void);

/* Answers the supervisor. Returns false if that is dead. */
bool tracer_serve_request(void);

/* In the supervisor: whether a trapped sigaction sets such a handler, or we cannot tell. */
bool tracer_is_needed_for(const struct seccomp_notif *trap);

/* Returns once the process is traced, or is known not to be. One thread at a time. */
void tracer_request(pid_t process_id);

#endif
