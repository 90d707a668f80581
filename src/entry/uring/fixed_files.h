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

/* The kernel is to put something else at that index. */
void fixed_files_forget_one(const struct ring *ring, unsigned index);

/* As classify_file. */
bool fixed_files_route(const struct ring *ring, unsigned index, struct route *route);

#endif
