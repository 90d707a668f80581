/* usage: random_uring SEED BATCHES
 *
 * Random batches through liburing. What is printed depends on the seed alone. The kernel does
 * entries in any order, so each keeps to a lane of its file, unless it is linked to the one before.
 */
#include "support/files.h"
#include "support/random.h"

#include <fcntl.h>
#include <inttypes.h>
#include <liburing.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PAGE (4 * KB)
#define LANE (640 * KB)

enum {
    DEPTH = 12,
    FILES = 5,
    NO_SUCH_OPCODE = 250,
};

struct request {
    struct iovec vector[2];
    const char *destination; /* NULL unless it reads */
    size_t chain;            /* the first request of it */
    int result;
    size_t turn; /* among those of its chain */
};

static uint64_t seed;
static struct io_uring ring;
static int fds[FILES];
static char *source;
static char *sink;
static bool has_buffers;
static struct request requests[DEPTH];

static size_t below(size_t bound)
{
    return random_next(&seed) % bound;
}

static bool one_in(size_t odds)
{
    return below(odds) == 0;
}

static void prepare_transfer(struct io_uring_sqe *entry, size_t index, int file)
{
    struct request *const request = &requests[index];
    const bool writes = one_in(2);
    const size_t length =
        below(one_in(2) ? LANE / PAGE : 8) * PAGE + (one_in(12) && file != 1 ? below(PAGE) : 0);
    /* The last lane reaches past the end of the file, so it is only read. */
    const size_t lane = !writes && one_in(10) ? DEPTH : request->chain;
    const size_t offset = lane * LANE + below((LANE - length) / PAGE + 1) * PAGE;
    char *const buffer = writes ? source + below(64) * PAGE : sink + index * LANE;
    const int fd = one_in(3) ? file : fds[file];

    request->destination = writes ? NULL : buffer;
    request->vector[0] = (struct iovec){buffer, length / 2 / PAGE * PAGE};
    request->vector[1] =
        (struct iovec){buffer + request->vector[0].iov_len, length - request->vector[0].iov_len};
    if (one_in(3))
        io_uring_prep_rw(writes ? IORING_OP_WRITEV : IORING_OP_READV, entry, fd, request->vector, 2,
                         offset);
    else if (has_buffers && writes && one_in(4))
        io_uring_prep_write_fixed(entry, fd, buffer, (unsigned)length, offset, 0);
    else
        io_uring_prep_rw(writes ? IORING_OP_WRITE : IORING_OP_READ, entry, fd, buffer,
                         (unsigned)length, offset);
    entry->flags = (fd == file ? IOSQE_FIXED_FILE : 0) | (one_in(6) ? IOSQE_ASYNC : 0);
}

static void spoil(struct io_uring_sqe *entry)
{
    switch (below(6)) {
    case 0:
        entry->opcode = NO_SUCH_OPCODE;
        break;
    case 1:
        entry->fd = 999;
        break;
    case 2:
        entry->addr = UINT64_C(1) << 63;
        break;
    case 3:
        entry->off = (uint64_t)-PAGE;
        break;
    case 4:
        entry->ioprio = UINT16_MAX;
        break;
    default:
        entry->personality = 7;
    }
}

static void prepare_batch(size_t count)
{
    const int file = (int)below(FILES);
    bool is_linked = false;

    for (size_t i = 0; i < count; i++) {
        struct io_uring_sqe *const entry = io_uring_get_sqe(&ring);

        requests[i] = (struct request){.chain = is_linked ? requests[i - 1].chain : i};
        if (one_in(15))
            io_uring_prep_fsync(entry, fds[file], IORING_FSYNC_DATASYNC);
        else if (one_in(15))
            io_uring_prep_nop(entry);
        else
            prepare_transfer(entry, i, file);
        if (one_in(30))
            spoil(entry);
        is_linked = i + 1 < count && one_in(6);
        entry->flags |= is_linked ? (one_in(3) ? IOSQE_IO_HARDLINK : IOSQE_IO_LINK) : 0;
        entry->user_data = i;
    }
}

static void run_batch(void)
{
    const size_t count = 1 + below(DEPTH);
    size_t turns[DEPTH] = {0};
    struct io_uring_cqe *event;

    prepare_batch(count);
    while (io_uring_sq_ready(&ring) != 0) {
        const int result = one_in(3) ? io_uring_submit_and_wait(&ring, 1) : io_uring_submit(&ring);

        printf("submit => %d, leaving %u\n", result, io_uring_sq_ready(&ring));
    }
    for (size_t i = 0; i < count; i++) {
        require(io_uring_wait_cqe(&ring, &event) == 0 && event->user_data < count, "an event");

        struct request *const request = &requests[event->user_data];

        request->result = event->res;
        request->turn = turns[request->chain]++;
        io_uring_cqe_seen(&ring, event);
    }
    require(io_uring_cq_ready(&ring) == 0, "one event for each entry");
    for (const struct request *request = requests; request < requests + count; request++)
        printf("%zu.%zu => %d %" PRIx64 "\n", request->chain, request->turn, request->result,
               request->destination != NULL && request->result > 0
                   ? checksum(request->destination, (size_t)request->result)
                   : 0);
}

int main(int argc, char **argv)
{
    const size_t size = DEPTH * LANE + LANE / 2;

    if (argc != 3)
        return 2;
    seed = strtoull(argv[1], NULL, 10);
    source = pattern_buffer(2 * LANE, seed);
    sink = pattern_buffer(DEPTH * LANE, 0);
    fds[0] = make_file("buffered", size, O_RDWR);
    fds[1] = make_file("direct", size, O_RDWR | O_DIRECT);
    fds[2] = open("buffered", O_RDONLY);
    fds[3] = make_file("synchronous", size, O_RDWR | O_DSYNC);
    fds[4] = open("buffered", O_RDWR);
    require(io_uring_queue_init(DEPTH, &ring, one_in(3) ? IORING_SETUP_SUBMIT_ALL : 0) == 0,
            "a ring");
    require(io_uring_register_files(&ring, fds, FILES) == 0, "registered files");
    has_buffers = io_uring_register_buffers(&ring, &(struct iovec){source, 2 * LANE}, 1) == 0;
    /* One that is registered is closed, and its number goes to another file. */
    close(fds[4]);
    fds[4] = make_file("successor", size, O_RDWR);
    for (unsigned long batches = strtoul(argv[2], NULL, 10); batches > 0; batches--)
        run_batch();
    for (const char *const *name =
             (const char *[]){"buffered", "direct", "synchronous", "successor", NULL};
         *name != NULL; name++)
        printf("%s: %" PRIx64 "\n", *name, file_checksum(*name));
    return 0;
}
