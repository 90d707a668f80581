/* Calls that move bytes from one descriptor to another inside the kernel. */
#ifndef RWSCHED_ENTRY_BLOCKING_COPY_H
#define RWSCHED_ENTRY_BLOCKING_COPY_H

#include "os/file_calls.h"
#include "os/raw_syscall.h"
#include "process/next.h"

#include <sys/types.h>

/* Makes the call as next_call would, which has the arguments of that system call. */
ssize_t copy_run(const struct file_call *call, any_function *next, const long *number,
                 const long arguments[SYSCALL_ARGUMENTS]);

#endif
