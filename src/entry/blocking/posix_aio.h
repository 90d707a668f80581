/* POSIX AIO. libc's own threads do its I/O, past our hooks, so a request is paid for as it is
 * submitted (entry/submission.h). */
#ifndef RWSCHED_ENTRY_BLOCKING_POSIX_AIO_H
#define RWSCHED_ENTRY_BLOCKING_POSIX_AIO_H

#include <aio.h>

/* `opcode` is one of LIO_*. */
void posix_aio_before(const struct aiocb *request, int opcode);
void posix_aio_before_flush(const struct aiocb *request, int kind);

/* The program is collecting the result. */
void posix_aio_after(const struct aiocb *request, ssize_t result);

#endif
