/* Calls that work the disk without moving the program's bytes: flushes, discards and zeroing. Each
 * counts as one write operation. What a flush writes was charged when it was dirtied. */
#ifndef RWSCHED_ENTRY_BLOCKING_DATALESS_H
#define RWSCHED_ENTRY_BLOCKING_DATALESS_H

#include "domain/counters.h"
#include "process/next.h"

/* Makes the call, whose first word is the descriptor, when its turn has come. `kind` is TALLY_FLUSH
 * or TALLY_DISCARD. A block device may have to be sent every byte of one that `writes_zeros`. */
int dataless_run(const struct next_call *command, enum tally_kind kind, uint64_t length,
                 bool writes_zeros);

#endif
