/* From a file to its device, with a cache for what is the same across a file system. */
#ifndef RWSCHED_FILES_VOLUME_H
#define RWSCHED_FILES_VOLUME_H

#include "files/fd_table.h"

#include <sys/stat.h>

void volume_start(bool has_proc);

/* Sets the device, and returns the flags that follow from where the file is: FD_SCHEDULED and
 * others, or 0 if its I/O passes through. */
uint16_t volume_examine(int fd, const struct stat *status, uint16_t *device);

/* The domain's devices have changed. */
void volume_forget_all(void);

/* Without that, no file is FD_COUNTED. */
bool volume_kernel_counts_io(void);

#endif
