/* The files that are registered with each ring. An entry names one by its index, and the program
 * may have closed the descriptor long since. */
#ifndef RWSCHED_ENTRY_URING_FIXED_FILES_H
#define RWSCHED_ENTRY_URING_FIXED_FILES_H

#include "entry/uring/ring.h"
#include "files/classify.h"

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
