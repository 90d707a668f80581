/* How the main loop sleeps. It waits in waitid, from which a task that stops wakes it at less cost
 * than a signal would. All else that it waits for comes as a signal that jumps out of that. */
#ifndef RWSCHED_TRACER_WAKING_H
#define RWSCHED_TRACER_WAKING_H

#include "domain/ledger.h"

#include <signal.h>

/* With all signals blocked. From then on each ring at the door wakes this thread. */
bool waking_start(struct door *door);

/* For any thread. */
void waking_wake(void);

/* It is also woken this often. */
void waking_set_period(uint64_t period);

/* Waits until a task has stopped or ended, and leaves that to be reported again. Returns false if
 * it was woken for something else. */
bool waking_await(siginfo_t *report);

bool waking_is_asked_to_end(void);

#endif
