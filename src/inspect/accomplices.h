/* Processes outside a job that do I/O for it: the other stages of its caller's pipeline, and
 * servers that it is connected to. Nothing is said of one unless /proc shows both the link and the
 * I/O. */
#ifndef RWSCHED_INSPECT_ACCOMPLICES_H
#define RWSCHED_INSPECT_ACCOMPLICES_H

#include "domain/ledger.h"

/* In the command's own process, before it starts the job. */
void accomplices_note_pipes(void);

/* For the monitor, at growing intervals. Says what it finds, or leaves that in the ledger. */
void accomplices_look(struct ledger *ledger, uint64_t age);

#endif
