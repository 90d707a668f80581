/* Paying for a request that another thread will carry out, the kernel's or libc's, and whose end we
 * do not see. All is done on the submitting thread, which waits, just before the request is handed
 * over. So it takes no room in the window, and an outranked class yields instead. */
#ifndef RWSCHED_ENTRY_SUBMISSION_H
#define RWSCHED_ENTRY_SUBMISSION_H

#include "files/classify.h"

#include <aio.h>

/* Whether submission_pay is likely to wait. */
bool submission_is_paced(const struct route *route);

/* `offset` may be SHARED_OFFSET. */
void submission_pay(const struct route *route, int64_t offset, uint64_t length);
void submission_pay_flush(const struct route *route);

/* A buffered write is known to be done, so its writeback can start. */
void submission_note_written(const struct route *route, int64_t offset, uint64_t bytes);

/* POSIX AIO. libc's own threads do its I/O, past our hooks, so a request is paid for as it is
 * submitted (entry/submission.h). */

/* `opcode` is one of LIO_*. */
void posix_aio_before(const struct aiocb *request, int opcode);
void posix_aio_before_flush(const struct aiocb *request, int kind);

/* The program is collecting the result. */
void posix_aio_after(const struct aiocb *request, ssize_t result);

#endif
