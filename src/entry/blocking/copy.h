/* Calls that move bytes from one descriptor to another inside the kernel. */
#ifndef RWSCHED_ENTRY_BLOCKING_COPY_H
#define RWSCHED_ENTRY_BLOCKING_COPY_H

#include "os/file_calls.h"
#include "process/next.h"

#include <sys/types.h>

/* `form` is that of the system call with the same arguments. */
ssize_t copy_run(const struct file_call *form, const struct next_call *call);

#endif
