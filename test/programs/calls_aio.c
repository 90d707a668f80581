#include "programs/calls.h"

#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#define FD fixture.fd
#define BUFFER fixture.buffer

enum {
    BATCH = 8,
    IOCB_HAS_PRIORITY = 2,
};

static io_context_t context;
static struct iocb iocb;

/* Waits for `count` events, and folds them into one number, in any order. */
static long reap(int count, const struct iocb *iocbs)
{
    struct io_event events[BATCH];
    long total = 0;

    if (count > 0 &&
        io_getevents(context, count, BATCH, events, &(struct timespec){20, 0}) != count)
        return -1000;
    for (int i = 0; i < count; i++)
        total += (long)events[i].res * (1 + events[i].obj - iocbs) + (long)events[i].res2 +
                 (events[i].data != BUFFER) * 1000000000L;
    return total * 100 + count;
}

static void prepare(struct iocb *request, short opcode, void *buffer, size_t size, long long offset)
{
    io_prep_pread(request, FD, buffer, size, offset);
    request->aio_lio_opcode = opcode;
    request->data = BUFFER;
}

static void prepare_large(short opcode)
{
    prepare(&iocb, opcode, BUFFER, 512 * KB, 64 * KB);
}

static long run(void)
{
    return reap(submit_one(context, &iocb), &iocb);
}

static long run_one(short opcode, void *buffer, size_t size, long long offset)
{
    prepare(&iocb, opcode, buffer, size, offset);
    return run();
}

/* `bad` is the index of an iocb with a closed descriptor, or -1. */
static int submit_batch(struct iocb iocbs[BATCH], int bad)
{
    struct iocb *pointers[BATCH];

    for (int i = 0; i < BATCH; i++) {
        prepare(&iocbs[i], IO_CMD_PWRITE, BUFFER + (size_t)i * 4 * KB, i % 2 ? 128 * KB : 4 * KB,
                (long long)i * 128 * (long long)KB);
        iocbs[i].aio_fildes = i == bad ? 999 : FD;
        pointers[i] = &iocbs[i];
    }
    return io_submit(context, BATCH, pointers);
}

static long run_batch(int bad)
{
    struct iocb iocbs[BATCH];

    return reap(submit_batch(iocbs, bad), iocbs);
}

static long reuse_iocb_and_vector(void)
{
    prepare(&iocb, IO_CMD_PWRITEV, fixture.vector, 4, 0);

    const int submitted = submit_one(context, &iocb);

    memset(&iocb, 0xff, sizeof iocb);
    memset(fixture.vector, 0xff, sizeof fixture.vector);
    return reap(submitted, &iocb);
}

enum closer {
    BY_CLOSE,
    BY_DUP2,
    BY_CLOSE_RANGE,
    BY_SYSCALL,
};

/* The writes belong in the old file. The result also shows the size of the new one. */
static long close_and_reuse_number(enum closer closer)
{
    struct iocb iocbs[BATCH];
    const int other = make_file("other", 0, O_RDWR);
    const int submitted = submit_batch(iocbs, -1);

    if (closer == BY_CLOSE)
        close(FD);
    else if (closer == BY_CLOSE_RANGE)
        close_range((unsigned)FD, (unsigned)FD, 0);
    else if (closer == BY_SYSCALL)
        syscall(SYS_close, FD);
    if ((closer == BY_DUP2 ? dup2(other, FD) : fcntl(other, F_DUPFD, FD)) != FD)
        return -2000;
    close(other);

    const long result = reap(submitted, iocbs);

    return result + (long)file_size("other");
}

static long truncate_after_submitting(void)
{
    struct iocb iocbs[BATCH];
    const int submitted = submit_batch(iocbs, -1);

    return ftruncate(FD, 4 * KB) + reap(submitted, iocbs);
}

static long destroy_after_submitting(void)
{
    struct iocb iocbs[BATCH];
    const int submitted = submit_batch(iocbs, -1);
    const int destroyed = io_destroy(context);

    context = new_context(BATCH);
    return submitted * 100 + destroyed;
}

static long notify_through(int fd)
{
    eventfd_t count = 0;

    prepare_large(IO_CMD_PREAD);
    io_set_eventfd(&iocb, fd);

    const int submitted = submit_one(context, &iocb);

    if (submitted == 1)
        eventfd_read(fd, &count);
    return reap(submitted, &iocb) * 10 + (long)count;
}

static long notify_through_eventfd(void)
{
    const int fd = eventfd(0, 0);
    const long result = notify_through(fd);

    close(fd);
    return result;
}

static long cancel_transfer(void)
{
    struct io_event event;

    prepare_large(IO_CMD_PWRITE);

    const int submitted = submit_one(context, &iocb);
    const int cancelled = io_cancel(context, &iocb, &event);

    return reap(submitted, &iocb) * 1000 + cancelled;
}

static long cancel_poll(void)
{
    const int never_ready = eventfd(0, 0);
    struct io_event event;

    io_prep_poll(&iocb, never_ready, POLLIN);
    iocb.data = BUFFER;

    const int submitted = submit_one(context, &iocb);
    const int cancelled = io_cancel(context, &iocb, &event);
    const long result = reap(submitted, &iocb) * 1000 + cancelled;

    close(never_ready);
    return result;
}

static long submit_read_only_iocb(void)
{
    struct iocb *const fixed = (struct iocb *)pattern_buffer(4 * KB, 0);

    prepare(fixed, IO_CMD_PREAD, BUFFER, 4 * KB, 0);
    mprotect(fixed, 4 * KB, PROT_READ);
    return submit_one(context, fixed);
}

static long reap_into_bad_memory(void)
{
    prepare_large(IO_CMD_PREAD);

    const int submitted = submit_one(context, &iocb);
    const int refused = io_getevents(context, 1, 1, (struct io_event *)fixture.unmapped, NULL);

    return reap(submitted, &iocb) * 100 + refused;
}

/* How many more than it was set up for a context takes varies. That it ends in EAGAIN does not. */
static long overfill(void)
{
    io_context_t small = new_context(4);
    long accepted = 0;
    int result;

    prepare(&iocb, IO_CMD_PREAD, BUFFER, 4 * KB, 0);
    while ((result = submit_one(small, &iocb)) == 1)
        accepted++;
    io_destroy(small);
    return accepted >= 4 ? result : accepted;
}

static void transfer_rows(int flags)
{
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, 4 * KB, 0));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, 0, 0));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, 2 * MB, 0));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, MB, 8 * MB));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, MB, -4096));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, MB, 1));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, 300 * KB + 1, 0));
    ROW(flags, run_one(IO_CMD_PREAD, BUFFER, SIZE_MAX, 0));
    ROW(flags, run_one(IO_CMD_PREAD, NULL, MB, 0));
    ROW(flags, run_one(IO_CMD_PREAD, fixture.unmapped - 256 * KB, 512 * KB, 0));
    ROW(flags, run_one(IO_CMD_PREADV, fixture.vector, 4, 800 * KB));
    ROW(flags, run_one(IO_CMD_PREADV, fixture.vector + 3, 1, 0));
    ROW(flags, run_one(IO_CMD_PREADV, fixture.unmapped, 4, 0));
    ROW(flags, run_one(IO_CMD_PREADV, fixture.vector, 2000, 0));
    ROW(flags, run_one(IO_CMD_PWRITE, BUFFER, 2 * MB, 512 * KB));
    ROW(flags | O_APPEND, run_one(IO_CMD_PWRITE, BUFFER, 512 * KB, 0));
    ROW(flags, run_one(IO_CMD_PWRITEV, fixture.vector, 4, 4 * KB));
    ROW(flags, run_one(IO_CMD_FSYNC, NULL, 0, 0));
    ROW(flags, run_one(IO_CMD_FDSYNC, BUFFER, 1, 0));
    ROW(flags, run_one(IO_CMD_NOOP, NULL, 0, 0));
    ROW(flags, run_one(77, BUFFER, MB, 0));
    ROW(flags & ~O_ACCMODE, run_one(IO_CMD_PWRITE, BUFFER, MB, 0));
    ROW(flags, (prepare_large(IO_CMD_PWRITE), iocb.aio_fildes = -1, run()));
    ROW(flags, (prepare_large(IO_CMD_PWRITE), iocb.u.c.__pad3 = 1, run()));
    ROW(flags, (prepare_large(IO_CMD_PWRITE), iocb.aio_rw_flags = 1 << 30, run()));
    ROW(flags, (prepare_large(IO_CMD_PWRITE), iocb.aio_rw_flags = RWF_DSYNC, run()));
    ROW(flags, (prepare_large(IO_CMD_PWRITE), iocb.u.c.flags = IOCB_HAS_PRIORITY,
                iocb.aio_reqprio = -1, run()));
    ROW(flags, (prepare_large(IO_CMD_PREAD), iocb.key = 5, run(), iocb.key));
}

void aio_rows(int flags)
{
    struct io_event event;

    flags |= O_RDWR;
    context = new_context(BATCH);
    transfer_rows(flags);
    ROW(flags, run_batch(-1));
    ROW(flags, run_batch(0));
    ROW(flags, run_batch(5));
    ROW(flags, reuse_iocb_and_vector());
    ROW(flags, close_and_reuse_number(BY_CLOSE));
    ROW(flags, close_and_reuse_number(BY_DUP2));
    ROW(flags, close_and_reuse_number(BY_CLOSE_RANGE));
    ROW(flags, close_and_reuse_number(BY_SYSCALL));
    ROW(flags, truncate_after_submitting());
    ROW(flags, destroy_after_submitting());
    ROW(flags, notify_through_eventfd());
    ROW(flags, notify_through(FD));
    ROW(flags, notify_through(999));
    ROW(flags, cancel_transfer());
    ROW(flags, cancel_poll());
    ROW(flags, submit_read_only_iocb());
    ROW(flags, reap_into_bad_memory());
    ROW(flags, overfill());
    ROW(flags, io_submit(context, 0, NULL));
    ROW(flags, io_submit(context, -1, NULL));
    ROW(flags, io_submit(context, 1, NULL));
    ROW(flags, submit_one(context, NULL));
    ROW(flags, submit_one(NULL, &iocb));
    ROW(flags, io_cancel(context, &iocb, &event));
    ROW(flags, io_getevents(context, 2, 1, &event, NULL));
    ROW(flags, io_getevents(context, -1, 1, &event, NULL));
    ROW(flags, io_getevents(context, 0, 1, &event, NULL));
    ROW(flags, io_getevents(context, 1, 1, &event, &(struct timespec){0, 1000000}));
    ROW(flags, io_pgetevents(context, 1, 1, &event, &(struct timespec){0, 1000000}, NULL));
    ROW(flags, syscall(SYS_io_getevents, context, 1, 1, &event, &(struct timespec){0, 1}));
    ROW(flags, syscall(SYS_io_getevents, context, 1, 1, &event, fixture.unmapped));
    ROW(flags, syscall(SYS_io_pgetevents, context, 1, 1, &event, NULL, fixture.unmapped));
    ROW(flags, syscall(SYS_io_setup, 1, NULL));
    ROW(flags, io_setup(0, &(io_context_t){NULL}));
    ROW(flags, io_setup(1, &context));
    ROW(flags, io_queue_init(-1, &(io_context_t){NULL}));
    ROW(flags, io_queue_release(context));
    ROW(flags, syscall(SYS_io_destroy, context));
}
