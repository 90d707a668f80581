/* Whether the program's pointers are good, so that a bad one gets EFAULT from the kernel and not a
 * crash in our code. Each page is tried, by the kernel or by process/touch.h, and the answer is
 * good only for the call in progress: free() can unmap a page without passing any hook. */
#ifndef RWSCHED_PROCESS_USER_MEMORY_H
#define RWSCHED_PROCESS_USER_MEMORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

bool user_can_read(const void *memory, size_t size);
bool user_can_write(const void *memory, size_t size);

/* For a call that goes through many pointers. `known_page` starts as 0, and saves asking again. */
bool user_can_use(const void *memory, size_t size, bool writes, uintptr_t *known_page);
bool user_can_read_string(const char *string, uintptr_t *known_page);

/* Whether a buffer passes the kernel's first check, which it makes before it transfers anything. */
bool user_is_in_range(const void *memory, size_t size);

#endif
