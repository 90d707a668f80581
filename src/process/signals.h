/* The program's signal handlers, which we stand in front of for three reasons.
 *
 * SIGINT and SIGTERM must end the waits of calls in progress, or a program that catches them would
 * go on for as long as its call is held.
 *
 * An AIO call is one system call to the program, so its handlers may jump out of one or make
 * another. Once there is a context, a signal that arrives in our AIO code is deferred until that is
 * done. Blocking signals instead would cost every call two system calls.
 *
 * A fault may be ours: in a domain (process/bus_error.h), and once there is a context
 * (process/touch.h).
 *
 * The program is always told its own handlers and flags. */
#ifndef RWSCHED_PROCESS_SIGNALS_H
#define RWSCHED_PROCESS_SIGNALS_H

#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

typedef int sigaction_function(int, const struct sigaction *, struct sigaction *);
typedef sighandler_t signal_function(int, sighandler_t);

/* How many times the program has caught SIGINT or SIGTERM. */
extern _Atomic uint32_t signals_interruptions __attribute__((visibility("hidden")));

/* For the hooks. These return what `next` would. */
int signals_set_action(sigaction_function *next, int number, const struct sigaction *action,
                       struct sigaction *old);
sighandler_t signals_set_handler(signal_function *next, int number, sighandler_t handler);

/* Wraps the handlers that are there already: for those two signals, and for all. */
void signals_start(void);
void signals_start_deferring(void);

/* Before a region is touched that another user can write to. */
void signals_guard_region(void);

/* Whether SIGSEGV and SIGBUS, on this thread, would come to our handler. Makes system calls. */
bool signals_faults_reach_us(void);

/* These bracket the start of a program, which must inherit what this one ignores and blocks. */
void signals_before_exec(void);
void signals_after_exec(void);

/* These nest. The outermost signals_resume lets in what was deferred. */
void signals_defer(void);
void signals_resume(void);

bool signals_are_deferred(void);

/* A time-out for a system call. It becomes zero if a signal is deferred, even just before the call,
 * so the thread cannot sleep on a handler that is due. */
const struct timespec *signals_timeout(struct timespec timeout);

/* For a wait that sets its own mask, in which a handler must run at once. Returns the old depth. */
unsigned signals_set_deferring(unsigned new_depth);

#endif
