/* Ways through io_uring. */
#include "programs/ways.h"

#include <liburing.h>
#include <sys/syscall.h>

enum {
    DEPTH = 8,
};

static size_t request_size(const struct errand *errand)
{
    return has_variant(errand, "long") ? MB : BLOCK;
}

/* Returns how many. */
static unsigned prepare(const struct errand *errand, struct io_uring *ring, size_t at)
{
    const size_t size = request_size(errand);
    const int fd = has_variant(errand, "fixed") ? 0 : errand->fd;
    unsigned count = 0;

    for (; count < DEPTH && at < errand->size; count++, at += size) {
        struct io_uring_sqe *const entry = io_uring_get_sqe(ring);

        if (errand->writes)
            io_uring_prep_write(entry, fd, errand->bytes + at, (unsigned)size, at);
        else
            io_uring_prep_read(entry, fd, errand->bytes + at, (unsigned)size, at);
        entry->flags = (has_variant(errand, "fixed") ? IOSQE_FIXED_FILE : 0) |
                       (has_variant(errand, "async") ? IOSQE_ASYNC : 0);
    }
    return count;
}

static void reap(const struct errand *errand, struct io_uring *ring, unsigned count)
{
    for (struct io_uring_cqe *event; count > 0; count--) {
        REQUIRE(io_uring_wait_cqe(ring, &event) == 0 && event->res == (int)request_size(errand));
        io_uring_cqe_seen(ring, event);
    }
}

void by_liburing(const struct errand *errand)
{
    struct io_uring ring;
    struct io_uring_cqe *event;

    REQUIRE(io_uring_queue_init(DEPTH, &ring,
                                has_variant(errand, "polled") ? IORING_SETUP_SQPOLL : 0) == 0);
    REQUIRE(!has_variant(errand, "fixed") ||
            (io_uring_register_files(&ring, &errand->fd, 1) == 0 && close(errand->fd) == 0));
    for (size_t at = 0; at < errand->size; at += DEPTH * request_size(errand)) {
        const unsigned count = prepare(errand, &ring, at);

        if (has_variant(errand, "timed"))
            REQUIRE(io_uring_submit_and_wait_timeout(&ring, &event, 1, NULL, NULL) >= 0);
        else
            REQUIRE(io_uring_submit(&ring) == (int)count || has_variant(errand, "polled"));
        reap(errand, &ring, count);
    }
    io_uring_queue_exit(&ring);
}

/* As fio does: liburing only maps the ring. */
void by_raw_uring(const struct errand *errand)
{
    struct io_uring_params parameters = {
        .flags = has_variant(errand, "polled") ? IORING_SETUP_SQPOLL : 0, .sq_thread_idle = 10000};
    const int fd = (int)syscall(SYS_io_uring_setup, DEPTH, &parameters);
    static struct io_uring ring;

    REQUIRE(fd >= 0 && io_uring_queue_mmap(fd, &parameters, &ring) == 0);
    ring.flags = parameters.flags;
    ring.ring_fd = ring.enter_ring_fd = fd;
    for (unsigned i = 0; i < DEPTH; i++)
        ring.sq.array[i] = i;
    for (size_t at = 0; at < errand->size; at += DEPTH * request_size(errand)) {
        const unsigned count = prepare(errand, &ring, at);

        io_uring_smp_store_release(ring.sq.ktail, ring.sq.sqe_head = ring.sq.sqe_tail);
        if (has_variant(errand, "polled"))
            REQUIRE(unseen_call(SYS_io_uring_enter, fd, 0, 0, IORING_ENTER_SQ_WAKEUP) == 0);
        else
            REQUIRE(unseen_call(SYS_io_uring_enter, fd, count, 0, 0) == count);
        reap(errand, &ring, count);
    }
}
