/* Reads, writes and their kin, when they are made through syscall(2). */
#ifndef RWSCHED_HOOKS_SYSCALL_IO_H
#define RWSCHED_HOOKS_SYSCALL_IO_H

#include "os/file_calls.h"

union argument {
    long number;
    void *pointer;
};

/* Makes the call with libc's syscall(2). */
long syscall_forward(long number, const union argument *arguments);

/* The same, on the way in that suits it. */
long syscall_run_io(const struct file_call *call, const union argument *arguments);

#endif
