/* stdio. libc reads and writes a stream's descriptor without passing our hooks, so we watch the
 * stream's buffer across each call, work out what went through the descriptor, and charge that. */
#ifndef RWSCHED_ENTRY_BLOCKING_STREAM_H
#define RWSCHED_ENTRY_BLOCKING_STREAM_H

#include "entry/step.h"
#include "process/next.h"

#include <stdio.h>

#define UNKNOWN_LENGTH UINT64_MAX

struct stream_watch {
    FILE *stream; /* NULL if the call is not scheduled */
    struct route route;
    uint64_t buffered;
    uint64_t began;
    int64_t offset; /* of what it writes, or SHARED_OFFSET */
    uint32_t interruptions;
};

/* These fields are part of glibc's ABI: its own getc and putc macros use them. They are read
 * without the stream's lock, since a wrong answer only moves a charge. */
__attribute__((no_sanitize("thread"))) static inline bool
stream_buffer_covers(const FILE *stream, enum operation operation, uint64_t length)
{
    const intptr_t room = operation == OP_READ
                              ? (intptr_t)stream->_IO_read_end - (intptr_t)stream->_IO_read_ptr
                              : (intptr_t)stream->_IO_write_end - (intptr_t)stream->_IO_write_ptr;

    return room > 0 && length <= (uint64_t)room;
}

/* -1 for a stream in memory. Leaves errno alone. */
int stream_fd(FILE *stream);

bool stream_has_output(FILE *stream);

/* As classify_opened. Returns `stream`, which may be NULL. */
FILE *stream_opened(FILE *stream, const char *path);

void stream_watch_begin(struct stream_watch *watch, FILE *stream, enum operation operation,
                        uint64_t length);

/* For a call that moves the stream's position. */
void stream_watch_seek(struct stream_watch *watch, FILE *stream, bool writes);

/* `moved` is what the call took from the program or gave to it, or UNKNOWN_LENGTH. */
void stream_watch_end(const struct stream_watch *watch, uint64_t moved);

/* For dprintf, which has a descriptor and no stream. */
bool stream_watch_fd(struct stream_watch *watch, int fd, enum operation operation, uint64_t length);
void stream_charge(const struct stream_watch *watch, uint64_t transferred);

/* fflush, made with `next`: of one stream, and of all. */
int stream_flush(int (*next)(FILE *), FILE *stream);
int stream_flush_all(int (*next)(FILE *));

/* libc flushes open streams after the last of our code has run, so that is paid for beforehand. */
void stream_before_exit(void);

#endif
