/* Native AIO. The program gets a ring of ours, laid out as the kernel's, with a real context behind
 * it. Results are as libaio's: a count or -errno, with errno left alone. */
#ifndef RWSCHED_ENTRY_AIO_AIO_H
#define RWSCHED_ENTRY_AIO_AIO_H

#include <libaio.h>
#include <signal.h>
#include <stdbool.h>

struct aio_context;

long aio_setup(unsigned events, io_context_t *id);

/* The context, or NULL if `id` is not ours. Pass it to exactly one of the four functions below.
 * Signal handlers are put off until that returns. */
struct aio_context *aio_acquire(io_context_t id);

long aio_submit(struct aio_context *context, long count, struct iocb *const *iocbs);
long aio_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event);
long aio_destroy(struct aio_context *context);

struct aio_wait {
    long at_least;
    long at_most;
    struct io_event *events;
    const struct timespec *timeout;
    const sigset_t *signal_mask;
};

long aio_get_events(struct aio_context *context, const struct aio_wait *wait);

bool aio_is_in_use(void);

/* Sends, out of turn, all that is held for `fd`. Returns false in a signal handler that could not
 * be put off, and interrupted this thread's own AIO call, where nothing can be sent. */
bool aio_send_held(int fd);
void aio_send_everything(void);

/* Makes each helper thread look at why it waits. */
void aio_interrupt_helpers(void);

void aio_after_fork(void);

#endif
