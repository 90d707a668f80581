/* Calls that work the disk without moving the program's bytes: flushes and discards. Each counts as
 * one write operation. What a flush writes was charged when it was dirtied. */
#ifndef RWSCHED_RUNTIME_COMMAND_H
#define RWSCHED_RUNTIME_COMMAND_H

#include "runtime/call.h"

struct command {
    enum tally_kind kind; /* TALLY_FLUSH or TALLY_DISCARD */
    uint64_t length;
    bool is_scheduled;
    struct call call;
};

/* Waits for the command's turn. Returns false, with errno set, if the descriptor was closed
 * meanwhile. Either way, pass the result to command_end, which returns it. */
bool command_begin(struct command *command, int fd, enum tally_kind kind, uint64_t length);
int command_end(struct command *command, int result);

#endif
