/* Hints that make the kernel read a range before it is needed. */
#ifndef RWSCHED_ENTRY_BLOCKING_PREFETCH_H
#define RWSCHED_ENTRY_BLOCKING_PREFETCH_H

#include <stdbool.h>
#include <stdint.h>

#include "process/next.h"

/* Makes a call of readahead, or with `is_advice` of posix_fadvise. */
int prefetch_run(const struct next_call *hint, bool is_advice);

/* The program maps a large part of a file. */
void prefetch_note_mapping(int fd);

#endif
