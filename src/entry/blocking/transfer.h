/* read, write and all their kin. */
#ifndef RWSCHED_ENTRY_BLOCKING_TRANSFER_H
#define RWSCHED_ENTRY_BLOCKING_TRANSFER_H

#include "call/split.h"
#include "process/next.h"

/* The signature of the function that the program called. */
enum transfer_form {
    FORM_BUFFER,          /* read, write */
    FORM_BUFFER_AT,       /* pread, pwrite */
    FORM_VECTOR,          /* readv, writev */
    FORM_VECTOR_AT,       /* preadv, pwritev */
    FORM_VECTOR_AT_FLAGS, /* preadv2, pwritev2 */
};

struct transfer {
    any_function *next;
    enum transfer_form form;
    enum operation operation;
    int fd;
    int count;
    const struct iovec *segments;
    int64_t offset;
    int flags;
    const long *system_call; /* if `next` is syscall(2), the number to give it */
};

/* Returns what `next` would, with the same errno. */
ssize_t transfer_run(const struct transfer *transfer);

/* The same for the two forms with one buffer. The arguments fit in registers, so a hook can jump
 * here and leave no frame: each frame returned through after a system call costs a misprediction.
 */
ssize_t transfer_read(int fd, void *buffer, size_t size, off_t offset, any_function *next,
                      enum transfer_form form);
ssize_t transfer_write(int fd, void *buffer, size_t size, off_t offset, any_function *next,
                       enum transfer_form form);

#endif
