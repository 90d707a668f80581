/* Native AIO while requests are held. */
#include "host/host.h"

#include <poll.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/syscall.h>

static io_context_t context;
static struct io_event events[WRITES];

static int paced_file(void)
{
    return limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_WIOPS, 100);
}

START_TEST(io_submit_does_not_wait_for_a_turn)
{
    context = submit_writes(stalled_file("data"), WRITES, -1);
    ck_assert_int_eq(io_getevents(context, 1, WRITES, events, &(struct timespec){0, 100000000}), 0);
    lift_stall();
    ck_assert_int_eq(io_getevents(context, WRITES, WRITES, events, NULL), WRITES);
    ck_assert(holds_the_writes("data", WRITES));
}
END_TEST

/* The second round comes after the program has reaped for itself, the third after the helper
 * thread has ended. */
START_TEST(held_requests_go_out_and_reach_the_ring_with_no_further_call)
{
    const int fd = paced_file();
    struct iocb iocb;

    context = new_context(WRITES);
    io_prep_pwrite(&iocb, fd, pattern_buffer(BLOCK, 1), BLOCK, 0);
    if (_i >= 1) {
        ck_assert_int_eq(submit_one(context, &iocb), 1);
        ck_assert_int_eq(io_getevents(context, 1, 1, events, NULL), 1);
    }
    while (_i == 2 && count_entries("/proc/self/task") > 1)
        sleep_ms(50);

    struct ring *const ring = (struct ring *)context;
    const double began = seconds_now();

    for (size_t i = 0; i < WRITES; i++)
        ck_assert_int_eq(submit_one(context, &iocb), 1);
    while (ring->tail - ring->head < WRITES)
        sleep_ms(1);
    ck_assert_double_gt(seconds_now() - began, 0.12);
    ck_assert_ptr_eq(ring->events[ring->head].obj, &iocb);
    ck_assert_uint_eq(ring->events[ring->head].res, BLOCK);
}
END_TEST

START_TEST(an_eventfd_counts_each_event_once_it_is_in_the_ring)
{
    const int notices = eventfd(0, 0);
    eventfd_t total = 0;

    context = submit_writes(paced_file(), WRITES, notices);
    while (total < WRITES) {
        eventfd_t count;

        ck_assert_int_eq(eventfd_read(notices, &count), 0);
        total += count;
        ck_assert_uint_ge(((struct ring *)context)->tail, total);
    }
    ck_assert_int_eq(poll(&(struct pollfd){notices, POLLIN, 0}, 1, 50), 0);
}
END_TEST

START_TEST(a_notice_never_lands_in_a_file_that_took_the_eventfds_number)
{
    const int other = make_file("other", 0, O_RDWR);
    const int notices = eventfd(0, 0);

    context = submit_writes(stalled_file("data"), WRITES, notices);
    ck_assert_int_eq(dup2(other, notices), notices);
    lift_stall();
    ck_assert_int_eq(io_getevents(context, WRITES, WRITES, events, NULL), WRITES);
    io_destroy(context);
    ck_assert_uint_eq(file_size("other"), 0);
}
END_TEST

START_TEST(a_forked_child_inherits_no_context_and_no_request)
{
    const int fd = stalled_file("data");

    context = submit_writes(fd, WRITES, -1);

    const pid_t child = fork();

    if (child == 0)
        exit(io_getevents(context, 1, 1, events, NULL) != -EINVAL || close(fd) != 0);
    ck_assert_int_eq(wait_for(child), 0);
    ck_assert(file_holds("data", 0, pattern_buffer(MB, 0), MB));
}
END_TEST

static void *wait_for_event(void *result)
{
    struct io_event event;

    *(long *)result = syscall(SYS_io_getevents, context, 1, 1, &event, NULL) < 0 ? -errno : 1;
    return NULL;
}

START_TEST(io_destroy_wakes_waiters_with_einval_and_leaves_no_thread)
{
    long results[3];
    pthread_t threads[3];

    context = new_context(WRITES);
    for (size_t i = 0; i < 3; i++)
        threads[i] = start_thread(wait_for_event, &results[i]);
    sleep_ms(100);
    ck_assert_int_eq(io_destroy(context), 0);
    for (size_t i = 0; i < 3; i++) {
        pthread_join(threads[i], NULL);
        ck_assert_int_eq(results[i], -EINVAL);
    }
    sleep_ms(100);
    ck_assert_uint_eq(count_entries("/proc/self/task"), 1);
}
END_TEST

START_TEST(a_thread_already_waiting_sends_what_another_has_held)
{
    const int fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_WIOPS, 5);
    char *const buffer = pattern_buffer(BLOCK, 1);
    struct iocb iocb;
    long result = 0;

    context = new_context(1);

    const pthread_t thread = start_thread(wait_for_event, &result);

    sleep_ms(100);
    ck_assert_int_eq(pwrite(fd, buffer, BLOCK, 0), BLOCK);
    io_prep_pwrite(&iocb, fd, buffer, BLOCK, 0);
    ck_assert_int_eq(submit_one(context, &iocb), 1);
    pthread_join(thread, NULL);
    ck_assert_int_eq(result, 1);
}
END_TEST

START_TEST(an_idle_context_causes_no_wake_ups)
{
    struct rusage before;
    struct rusage after;

    context = submit_writes(paced_file(), WRITES, -1);
    ck_assert_int_eq(io_getevents(context, WRITES, WRITES, events, NULL), WRITES);
    sleep_ms(1500);
    getrusage(RUSAGE_SELF, &before);
    sleep_ms(500);
    getrusage(RUSAGE_SELF, &after);
    assert_between(after.ru_nvcsw - before.ru_nvcsw, 1, 3);
}
END_TEST

START_TEST(a_buffered_read_sees_an_earlier_write_that_was_held)
{
    const int fd = stalled_file("data");
    char *const buffer = pattern_buffer(BLOCK, 2);
    struct iocb iocb;

    const int buffered = open("data", O_RDONLY);

    context = submit_writes(fd, 2, -1);
    io_prep_pread(&iocb, buffered, buffer, BLOCK, 0);
    ck_assert_int_eq(_i == 0 ? submit_one(context, &iocb) : (pread(buffered, buffer, BLOCK, 0) > 0),
                     1);
    lift_stall();
    ck_assert_int_eq(io_getevents(context, 3 - _i, WRITES, events, NULL), 3 - _i);
    ck_assert_mem_eq(buffer, pattern_buffer(BLOCK, 1), BLOCK);
}
END_TEST

START_TEST(a_queue_deeper_than_its_permits_completes)
{
    enum {
        DEEP = 2000
    };
    static struct io_event many[DEEP];

    context = submit_writes(
        limited_file("data", DEEP * BLOCK, O_RDWR | O_DIRECT, RWSCHED_WIOPS, 4000), DEEP, -1);
    ck_assert_int_eq(io_getevents(context, DEEP, DEEP, many, NULL), DEEP);
    ck_assert(holds_the_writes("data", DEEP));
    ck_assert_uint_eq(counters_of("test").write.ops, DEEP);
}
END_TEST

START_TEST(a_large_request_is_one_event_and_many_parts)
{
    const int fd = limited_file("data", 0, O_RDWR | O_DIRECT, RWSCHED_WBPS, 6 * MB);
    char *const buffer = pattern_buffer(3 * MB, 1);
    struct iocb iocb;

    context = new_context(1);
    io_prep_pwrite(&iocb, fd, buffer, 3 * MB, 0);
    ck_assert_int_eq(submit_one(context, &iocb), 1);
    if (_i == 1)
        close(fd);
    ck_assert_int_eq(io_getevents(context, 1, WRITES, events, NULL), 1);
    ck_assert_uint_eq(events[0].res, 3 * MB);
    ck_assert(file_holds("data", 0, buffer, 3 * MB));
    assert_between(counters_of("test").write.parts, _i == 0 ? 48 : 2, 48);
}
END_TEST

START_TEST(parts_leave_the_kernel_room_for_every_promised_request)
{
    enum {
        PROMISED = 8
    };
    const size_t size = 32 * MB;
    const int fd = make_file("data", size, O_RDONLY | O_DIRECT);
    char *const buffer = pattern_buffer(size, 1);
    struct iocb iocbs[PROMISED];

    ck_assert_int_eq(rwsched_set_fd_class(fd, "shredded"), 0);
    context = new_context(PROMISED);
    for (size_t round = 0; round < 3; round++) {
        for (size_t i = 0; i < PROMISED; i++) {
            io_prep_pread(&iocbs[i], fd, buffer, i == 0 ? size : BLOCK, 0);
            ck_assert_int_eq(submit_one(context, &iocbs[i]), 1);
        }
        ck_assert_int_eq(io_getevents(context, PROMISED, PROMISED, events, NULL), PROMISED);
    }
    ck_assert_uint_gt(counters_of("shredded").read.parts, 1500);
}
END_TEST

/* The first of each size is queued in the domain, whole or in parts, and the others wait behind it.
 */
START_TEST(io_cancel_takes_back_what_is_still_held)
{
    const size_t size = _i == 0 ? BLOCK : 256 * KB;
    const int fd = stalled_file("data");
    const int notices = eventfd(0, 0);
    struct iocb iocbs[4];
    eventfd_t count;

    context = new_context(4);
    for (size_t i = 0; i < 4; i++) {
        io_prep_pwrite(&iocbs[i], fd, pattern_buffer(size, 1), size,
                       (long long)i * (long long)size);
        io_set_eventfd(&iocbs[i], notices);
        ck_assert_int_eq(submit_one(context, &iocbs[i]), 1);
    }
    for (size_t i = 0; i < 3; i++) {
        struct iocb *const iocb = &iocbs[(i + 2) % 4];

        ck_assert_int_eq(io_cancel(context, iocb, events), -EINPROGRESS);
        ck_assert_int_eq(eventfd_read(notices, &count), 0);
        ck_assert_int_eq(io_getevents(context, 1, WRITES, events, NULL), 1);
        ck_assert_ptr_eq(events[0].obj, iocb);
        ck_assert_int_eq((long)events[0].res, -ECANCELED);
        ck_assert_int_eq(io_cancel(context, iocb, events), -EINVAL);
    }
    lift_stall();
    ck_assert_int_eq(io_getevents(context, 1, WRITES, events, NULL), 1);
    ck_assert_uint_eq(events[0].res, size);
    ck_assert_int_eq(close(fd) + io_destroy(context), 0);

    char *const expected = pattern_buffer(MB, 0);

    memcpy(expected + size, pattern_buffer(size, 1), size);
    ck_assert(file_holds("data", 0, expected, MB));
    ck_assert_uint_eq(counters_of("test").write.bytes, size);
}
END_TEST

START_TEST(io_cancel_leaves_a_request_that_has_begun)
{
    const int fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_BPS, BLOCK);
    struct iocb iocb;

    context = new_context(1);
    io_prep_pwrite(&iocb, fd, pattern_buffer(MB, 1), MB, 0);
    ck_assert_int_eq(submit_one(context, &iocb), 1);
    ck_assert_int_eq(io_cancel(context, &iocb, events), -EINVAL);
    lift_stall();
    ck_assert_int_eq(io_getevents(context, 1, 1, events, NULL), 1);
    ck_assert(events[0].res == MB && file_holds("data", 0, pattern_buffer(MB, 1), MB));
}
END_TEST

SUITE("aio", ONCE(parts_leave_the_kernel_room_for_every_promised_request),
      ONCE(io_submit_does_not_wait_for_a_turn),
      TIMES(held_requests_go_out_and_reach_the_ring_with_no_further_call, 3),
      ONCE(an_eventfd_counts_each_event_once_it_is_in_the_ring),
      ONCE(a_notice_never_lands_in_a_file_that_took_the_eventfds_number),
      ONCE(a_forked_child_inherits_no_context_and_no_request),
      ONCE(io_destroy_wakes_waiters_with_einval_and_leaves_no_thread),
      ONCE(a_thread_already_waiting_sends_what_another_has_held),
      ONCE(an_idle_context_causes_no_wake_ups), TIMES(io_cancel_takes_back_what_is_still_held, 2),
      ONCE(io_cancel_leaves_a_request_that_has_begun),
      TIMES(a_buffered_read_sees_an_earlier_write_that_was_held, 2),
      ONCE(a_queue_deeper_than_its_permits_completes),
      TIMES(a_large_request_is_one_event_and_many_parts, 2))
