#include "entry/aio/wait.h"

#include "os/clock.h"
#include "process/signals.h"

#include <errno.h>

/* A system call that sets the program's mask while it waits. */
static long wait_with_mask(long number, const long arguments[SYSCALL_ARGUMENTS])
{
    const unsigned paused = signals_pause_deferring();
    const long result = os_syscall_array(number, arguments);

    signals_continue_deferring(paused);
    return result;
}

int aio_admit_signals(const sigset_t *signal_mask)
{
    struct timespec no_wait = {0};

    if (signal_mask == NULL)
        return 0;
    const long result = wait_with_mask(
        SYS_ppoll,
        (const long[SYSCALL_ARGUMENTS]){0, 0, (long)&no_wait, (long)signal_mask, KERNEL_MASK_SIZE});

    return result == -EINTR ? -EINTR : 0;
}

int aio_wait_on_word(_Atomic uint32_t *word, uint32_t seen, uint64_t deadline,
                     const sigset_t *signal_mask)
{
    /* The kernel would set a timer even for a deadline that has passed. */
    if (deadline == 0)
        return aio_admit_signals(signal_mask);
    if (signal_mask != NULL)
        deadline = min_u64(deadline, os_now() + RECHECK_INTERVAL);
    if (os_futex_wait_until(word, seen, signals_timeout(os_deadline(deadline))) == -EINTR)
        return -EINTR;
    return aio_admit_signals(signal_mask);
}

/* For a program whose filter leaves it only the ring to read. */
__attribute__((no_sanitize("thread"))) static long
poll_real_ring(struct aio_context *context, struct io_event *events, uint64_t duration)
{
    struct aio_ring *const ring = (struct aio_ring *)context->real;
    long count = 0;

    /* The lock keeps io_destroy from unmapping it. */
    aio_lock(&context->lock);
    for (; !context->is_dead && count < AIO_BATCH && ring->head != ring->tail; count++) {
        events[count] = ring->events[ring->head];
        ring->head = (ring->head + 1) % ring->size;
    }
    aio_unlock(&context->lock);
    if (count == 0)
        os_sleep(min_u64(duration, RECHECK_INTERVAL));
    return count;
}

long aio_wait_in_kernel(struct aio_context *context, struct io_event *events, uint64_t duration,
                        const sigset_t *signal_mask)
{
    const struct {
        const sigset_t *mask;
        size_t size;
    } mask_argument = {signal_mask, KERNEL_MASK_SIZE};
    const long arguments[SYSCALL_ARGUMENTS] = {(long)context->real,
                                               1,
                                               AIO_BATCH,
                                               (long)events,
                                               (long)signals_timeout(os_timespec(duration)),
                                               (long)&mask_argument};

    const long count = signal_mask != NULL ? wait_with_mask(SYS_io_pgetevents, arguments)
                                           : os_syscall_array(SYS_io_getevents, arguments);

    return count == -ENOSYS ? poll_real_ring(context, events, duration) : count;
}
