/* Reads, writes and their kin, when they are made through syscall(2). */
#ifndef RWSCHED_HOOKS_SYSCALL_IO_H
#define RWSCHED_HOOKS_SYSCALL_IO_H

#include "os/file_calls.h"
#include "process/next.h"

/* Makes the call on the way in that suits it. */
long syscall_run_io(const struct file_call *form, const struct next_call *call);

#endif
