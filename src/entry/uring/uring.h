/* io_uring, through liburing.
 *
 * The entries that the program has prepared are paid for in order, inside its call to submit them
 * (entry/submission.h). What is paid for goes to the kernel before we wait for more, so a batch is
 * no burst. The kernel stops at an entry that it cannot accept, and we could not tell that from the
 * end of a part. So a batch is cut only after an entry that is sure to be accepted.
 *
 * No entry is ever changed. The end of a buffered write cannot be seen, so its writeback is started
 * in a later call, once the ring has completed as many entries as came before it. */
#ifndef RWSCHED_ENTRY_URING_URING_H
#define RWSCHED_ENTRY_URING_URING_H

#include "entry/uring/ring.h"
#include "files/classify.h"
#include "process/next.h"
#include "rules/rules.h"

#include <sys/uio.h>

/* For a program about to set up a ring, whose entries we will see or not. Returns false if `option
 * uring` denies it one, and warns if it is not scheduled. */
bool uring_is_allowed(bool is_seen);

struct uring_call {
    struct ring *ring;
    struct next_call next; /* which submits all that is prepared */
    /* io_uring_submit; or NULL unless the program's call returns how many it submitted. */
    int (*submit)(struct ring *ring);
};

/* Returns what `next` alone would have. */
int uring_submit(const struct uring_call *call);

/* After the kernel has accepted them. `fds` is NULL for a table that starts empty. */
void fixed_files_register(const struct ring *ring, const int *fds, unsigned count);
void fixed_files_update(const struct ring *ring, unsigned first, const int *fds, unsigned count);

void fixed_files_forget(const struct ring *ring);

/* The kernel is to put another file at that index, and the route says where that is; or with NULL,
 * something that we cannot see. */
void fixed_files_replace(const struct ring *ring, unsigned index, const struct route *route);

/* As classify_file. Warns if the index holds a file that we have not seen. */
bool fixed_files_route(const struct ring *ring, unsigned index, struct route *route);

#endif
