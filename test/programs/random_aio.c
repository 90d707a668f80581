#include "programs/random_calls.h"

#include <stdatomic.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#define LANE (FILE_SIZE / DEEPEST_BATCH)

struct request {
    struct iocb iocb;
    struct iovec vector[MOST_SEGMENTS];
    const char *destination; /* NULL unless it reads */
    off_t offset;
    size_t length;
    _Atomic long result;
    _Atomic(struct iocb *) completed;
};

/* The kernel does direct requests in any order, so each keeps to a lane of the file. It does
 * buffered ones in turn, so those may overlap. */
static void describe(struct worker *worker, int fd, size_t lane, bool may_overlap,
                     struct request *request)
{
    const bool writes = one_in(worker, 2);
    const size_t length = random_length(worker, LANE);
    const size_t start = (may_overlap ? below(worker, 3) : lane) * LANE;
    const long long offset = (long long)start + (long long)random_length(worker, LANE - length);
    char *const buffer =
        random_buffer(worker, fd, writes, writes ? random_length(worker, MB) : lane * LANE, length);
    const int count = random_vector(worker, (struct iovec){buffer, length}, request->vector);

    if (one_in(worker, 15))
        io_prep_fdsync(&request->iocb, fd);
    else if (one_in(worker, 3))
        (writes ? io_prep_pwritev : io_prep_preadv)(&request->iocb, fd, request->vector, count,
                                                    offset);
    else
        (writes ? io_prep_pwrite : io_prep_pread)(&request->iocb, fd, buffer, length, offset);
    request->destination = writes ? NULL : buffer;
    request->offset = offset;
    request->length = length;
    request->iocb.data = request;
    /* TSan cannot see the kernel hand it to the reaper, but does see this atomic store. */
    request->completed = NULL;
}

static void spoil(struct worker *worker, struct iocb *iocb)
{
    switch (below(worker, 5)) {
    case 0:
        iocb->aio_fildes = -1;
        break;
    case 1:
        iocb->aio_lio_opcode = 99;
        break;
    case 2:
        iocb->u.c.offset = -1;
        break;
    case 3:
        iocb->aio_rw_flags = 1 << 30;
        break;
    default:
        io_set_eventfd(iocb, worker->fds[0]);
    }
}

static void reap(struct worker *worker, io_context_t context)
{
    struct io_event events[DEEPEST_BATCH];
    struct timespec patience = {0, 1000000};
    const long count =
        worker->index % 2 == 0
            ? io_getevents(context, 1, DEEPEST_BATCH, events, &patience)
            : syscall(SYS_io_getevents, context, 1L, (long)DEEPEST_BATCH, events, &patience);

    for (long i = 0; i < count; i++) {
        struct request *const request = events[i].data;

        require(request->completed == NULL, "one event for each request");
        request->result = (long)events[i].res;
        request->completed = events[i].obj;
    }
    errno = EDOM;
}

static void count_notices(struct worker *worker, int notices, long expected)
{
    eventfd_t total = 0;

    for (eventfd_t more; (long)total < expected;)
        total += eventfd_read(notices, &more) == 0 ? more : 0;
    errno = EDOM;
    note(worker, "eventfd", (long)total, NULL);
}

static void erase_failed_writes(int fd, const struct request *requests, long count)
{
    for (long i = 0; i < count; i++) {
        if (requests[i].destination == NULL && requests[i].result < 0)
            erase_failed_write(fd, requests[i].offset, requests[i].length);
    }
}

void random_aio_batch(struct worker *worker)
{
    const int fd = worker->fds[below(worker, DESCRIPTORS)];
    const int flags = fcntl(fd, F_GETFL);
    const int notices = one_in(worker, 3) ? eventfd(0, 0) : -1;
    io_context_t context = one_in(worker, 2) ? worker->context : shared_context;
    struct request requests[DEEPEST_BATCH] = {0};
    struct iocb *iocbs[DEEPEST_BATCH];
    struct stat status;

    /* Where the end of the file matters, so would the order. */
    const bool has_room =
        fstat(fd, &status) == 0 && (status.st_size >= (off_t)FILE_SIZE ||
                                    (!one_in(worker, 4) && ftruncate(fd, FILE_SIZE) == 0));
    const size_t count = has_room && !(flags & O_APPEND) ? 1 + below(worker, DEEPEST_BATCH) : 1;

    for (size_t i = 0; i < count; i++) {
        iocbs[i] = &requests[i].iocb;
        describe(worker, fd, i, !(flags & O_DIRECT), &requests[i]);
        if (notices >= 0)
            io_set_eventfd(iocbs[i], notices);
        if (one_in(worker, 40))
            spoil(worker, iocbs[i]);
    }

    const long accepted = io_submit(context, (long)count, iocbs);

    note(worker, "io_submit", accepted, NULL);
    for (size_t i = 0; i < count; i++) {
        memset(&requests[i].iocb, 0xff, sizeof requests[i].iocb);
        memset(requests[i].vector, 0xff, sizeof requests[i].vector);
    }

    const int same_file = dup(fd);

    if (one_in(worker, 4))
        reopen(worker, fd);
    /* The kernel makes it wait for what is in flight. */
    if (one_in(worker, 6))
        random_truncation(worker);
    if (notices >= 0) {
        count_notices(worker, notices, accepted);
        close(notices);
    }
    for (long i = 0; i < accepted; i++) {
        while (requests[i].completed == NULL)
            reap(worker, context);
        note(worker, requests[i].completed == iocbs[i] ? "event" : "stray event",
             requests[i].result, requests[i].destination);
    }
    erase_failed_writes(same_file, requests, accepted);
    close(same_file);
    if (one_in(worker, 30)) {
        note(worker, "io_destroy", io_destroy(worker->context), NULL);
        worker->context = new_context(DEEPEST_BATCH);
    }
}
