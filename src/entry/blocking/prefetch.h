/* Hints that make the kernel read a range before it is needed. */
#ifndef RWSCHED_ENTRY_BLOCKING_PREFETCH_H
#define RWSCHED_ENTRY_BLOCKING_PREFETCH_H

#include <stdint.h>

/* These bracket the program's call. A `length` of 0 means all that follows the offset. */
uint64_t prefetch_begin(int fd, int64_t offset, uint64_t length);
void prefetch_end(int fd, uint64_t began);

/* The program maps a large part of a file. */
void prefetch_note_mapping(int fd);

#endif
