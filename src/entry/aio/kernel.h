/* What we give to the real context. */
#ifndef RWSCHED_ENTRY_AIO_KERNEL_H
#define RWSCHED_ENTRY_AIO_KERNEL_H

#include "entry/aio/state.h"

/* Returns how many the kernel took, or -errno. Those it took must not be touched again. */
long aio_kernel_send(struct aio_context *context, struct aio_part *const *parts, size_t count);

/* Whether the kernel would accept the descriptors, flags and priority of a read or write. */
bool aio_kernel_would_accept(struct aio_context *context, const struct iocb *iocb,
                             enum direction dir);

/* Ends the reaper's wait in the kernel. `fd` is any that is open. */
void aio_kernel_interrupt(struct aio_context *context, int fd);

long aio_kernel_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event);
long aio_kernel_destroy(struct aio_context *context);

#endif
