/* Calls that move bytes from one descriptor to another inside the kernel. */
#ifndef RWSCHED_ENTRY_BLOCKING_COPY_H
#define RWSCHED_ENTRY_BLOCKING_COPY_H

#include "process/next.h"

#include <sys/types.h>

struct copy {
    int from;
    int to;
    off_t *from_offset;
    off_t *to_offset;
    size_t length;
    unsigned flags;
    any_function *next;
    /* Makes the program's call with another length. The kernel advances the offsets. */
    ssize_t (*forward)(const struct copy *copy, size_t length);
};

ssize_t copy_run(const struct copy *copy);

#endif
