/* The system calls that can reach a disk, and which of their arguments say where. */
#ifndef RWSCHED_OS_FILE_CALLS_H
#define RWSCHED_OS_FILE_CALLS_H

#include "core/units.h"

enum call_kind {
    CALL_READ,
    CALL_WRITE,
    CALL_COPY,
    CALL_FLUSH,
    CALL_PREFETCH,
    CALL_LOOK_UP, /* reads metadata */
    CALL_CHANGE,  /* of metadata */
};

/* Arguments are counted from 1, and 0 means that there is none. */
struct file_call {
    long number;
    enum call_kind kind;
    uint8_t fd; /* a copy's source, or the directory of a path */
    uint8_t path;
    uint8_t offset; /* for a copy, a pointer to it */
    uint8_t length; /* in bytes; a vector's is not an argument */
    uint8_t target; /* a copy's */
    uint8_t target_offset;
    bool removes; /* a name, and perhaps its file */
};

/* NULL for any other call. */
const struct file_call *file_call_find(long number);

#endif
