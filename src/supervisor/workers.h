/* The supervisor's threads. One at a time receives calls, and answers those that need no wait. For
 * any other it leaves the receiving to the next thread, and waits in the scheduler as the program's
 * own thread would have. */
#ifndef RWSCHED_SUPERVISOR_WORKERS_H
#define RWSCHED_SUPERVISOR_WORKERS_H

#include "supervisor/board.h"

bool workers_start(struct board *board);

/* Call it now and then. A thread that we hold cannot take SIGINT or SIGTERM, so they end the waits.
 */
void workers_look_for_signals(void);

#endif
