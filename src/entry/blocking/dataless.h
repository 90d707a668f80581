/* Calls that work the disk without moving the program's bytes: flushes, discards and zeroing. Each
 * counts as one write operation. What a flush writes was charged when it was dirtied. */
#ifndef RWSCHED_ENTRY_BLOCKING_DATALESS_H
#define RWSCHED_ENTRY_BLOCKING_DATALESS_H

#include "call/call.h"

struct dataless {
    enum tally_kind kind; /* TALLY_FLUSH or TALLY_DISCARD */
    uint64_t length;
    bool writes_zeros; /* on a block device, which may have to be sent every byte; the caller's to
                          set */
    bool is_scheduled;
    struct call call;
};

/* Waits for the command's turn. Returns false, with errno set, if the descriptor was closed
 * meanwhile. Either way, pass the result to dataless_end, which returns it. */
bool dataless_begin(struct dataless *dataless, int fd, enum tally_kind kind, uint64_t length);
int dataless_end(struct dataless *dataless, int result);

#endif
