/* Whether the program's pointers are good, so that a bad one gets EFAULT from the kernel and not a
 * crash in our code. The kernel is asked about each page, and a thread remembers recent answers. */
#ifndef RWSCHED_PROCESS_USER_MEMORY_H
#define RWSCHED_PROCESS_USER_MEMORY_H

#include <stdbool.h>
#include <stddef.h>

bool user_can_read(const void *memory, size_t size);
bool user_can_write(const void *memory, size_t size);

#endif
