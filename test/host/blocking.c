/* Blocking calls while they are held or split. */
#include "host/host.h"

#include <setjmp.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>

static int fd;
static volatile sig_atomic_t signals;
static sigjmp_buf escape;

static void count_signal(int number)
{
    (void)number;
    signals++;
}

static void *write_block(void *result)
{
    *(ssize_t *)result = pwrite(fd, pattern_buffer(BLOCK, 1), BLOCK, 0);
    return NULL;
}

START_TEST(a_wait_does_not_surface_as_eintr)
{
    const struct itimerval often = {{0, 2000}, {0, 2000}};
    const char *const buffer = pattern_buffer(MB, 1);

    fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_WBPS, 4 * MB);
    handle_signal(SIGALRM, count_signal);
    setitimer(ITIMER_REAL, &often, NULL);

    const double began = seconds_now();

    ck_assert_int_eq(write(fd, buffer, MB), MB);
    ck_assert_double_gt(seconds_now() - began, 0.2);
    ck_assert_int_gt(signals, 10);
    ck_assert(file_holds("data", 0, buffer, MB));
}
END_TEST

START_TEST(a_held_call_can_be_cancelled_and_leaves_nothing_behind)
{
    ssize_t result = 0;
    void *outcome;

    fd = stalled_file("data");

    const pthread_t thread = start_thread(write_block, &result);

    sleep_ms(50);
    pthread_cancel(thread);
    pthread_join(thread, &outcome);
    ck_assert(outcome == PTHREAD_CANCELED);

    /* A pin left behind would make this close wait for seconds. */
    const double began = seconds_now();

    close(fd);
    ck_assert_double_lt(seconds_now() - began, 1.5);
    ck_assert(!holds_the_writes("data", 1));
}
END_TEST

static void jump_out(int number)
{
    siglongjmp(escape, number);
}

START_TEST(a_jump_out_of_a_long_write_leaves_it_whole)
{
    const char *const buffer = pattern_buffer(8 * MB, 1);

    fd = limited_file("data", 0, O_RDWR | O_DIRECT, RWSCHED_WBPS, 256 * KB);
    if (sigsetjmp(escape, 1) == 0) {
        signal_after_ms(400, jump_out);
        ck_abort_msg("the write returned %zd", write(fd, buffer, 8 * MB));
    }
    ck_assert_uint_eq(file_size("data"), 8 * MB);
    ck_assert_int_eq(lseek(fd, 0, SEEK_CUR), 8 * MB);
    ck_assert_int_eq(write(fd, buffer, BLOCK), BLOCK);
}
END_TEST

static void write_in_handler(int number)
{
    static _Alignas(BLOCK) char block[BLOCK];

    (void)number;
    if (pwrite(fd, block, BLOCK, 512 * KB) == BLOCK)
        signals++;
}

START_TEST(a_signal_handler_may_do_io_at_any_moment)
{
    const struct itimerval often = {{0, 700}, {0, 700}};
    char *const buffer = pattern_buffer(BLOCK, 1);
    size_t failures = 0;

    fd = limited_file("data", MB, O_RDWR, RWSCHED_BPS, 1000 * MB);
    handle_signal(SIGALRM, write_in_handler);
    setitimer(ITIMER_REAL, &often, NULL);
    while (signals < 500)
        failures += pwrite(fd, buffer, BLOCK, 0) != BLOCK || fdatasync(-1) != -1;
    ck_assert_uint_eq(failures, 0);
}
END_TEST

enum closer {
    BY_CLOSE,
    BY_DUP2,
    BY_DUP3,
    BY_FCLOSE,
    BY_CLOSE_RANGE,
    BY_CLOSEFROM,
    CLOSERS,
};

START_TEST(a_held_write_lands_in_its_own_file_when_the_number_is_reused)
{
    const int other = make_file("other", 0, O_RDWR);
    ssize_t result = 0;

    fd = stalled_file("data");

    const pthread_t thread = start_thread(write_block, &result);

    sleep_ms(200);
    if (_i == BY_CLOSE)
        close(fd);
    else if (_i == BY_DUP3)
        dup3(other, fd, 0);
    else if (_i == BY_FCLOSE)
        ck_assert_int_eq(fclose(fdopen(fd, "r")), 0);
    else if (_i == BY_CLOSE_RANGE)
        close_range((unsigned)fd, (unsigned)fd, 0);
    else if (_i == BY_CLOSEFROM)
        closefrom(fd);
    ck_assert_int_eq(_i == BY_DUP2 || _i == BY_DUP3 ? dup2(other, fd) : fcntl(other, F_DUPFD, fd),
                     fd);
    pthread_join(thread, NULL);
    ck_assert_int_eq(result, BLOCK);
    ck_assert(holds_the_writes("data", 1));
    ck_assert_uint_eq(file_size("other"), 0);
}
END_TEST

enum {
    RECORD = 256 * KB,
    RECORDS_EACH = 6,
    WRITERS = 4,
};

static void write_records(char letter)
{
    char *const record = pattern_buffer(RECORD, 0);

    memset(record, letter, RECORD);
    for (size_t i = 0; i < RECORDS_EACH; i++) {
        if (write(fd, record, RECORD) != RECORD)
            abort();
    }
}

static void *write_records_in_thread(void *letter)
{
    write_records(*(const char *)letter);
    return NULL;
}

START_TEST(writes_on_a_shared_offset_do_not_interleave)
{
    static char letters[] = "abcd";
    char *const record = pattern_buffer(RECORD, 0);

    fd = limited_file("data", 0, O_RDWR | (_i % 2 == 0 ? 0 : O_DIRECT), RWSCHED_WBPS, 6 * MB);

    const bool forks = _i < 2;
    const pid_t child = forks ? fork() : -1;

    if (child == 0) {
        write_records('e');
        _exit(0);
    }

    pthread_t threads[WRITERS - 1];

    for (size_t i = 0; i < WRITERS - 1; i++)
        threads[i] = start_thread(write_records_in_thread, &letters[i]);
    if (forks)
        ck_assert_int_eq(wait_for(child), 0);
    else
        write_records('e');
    for (size_t i = 0; i < WRITERS - 1; i++)
        pthread_join(threads[i], NULL);

    ck_assert_uint_eq(counters_of("test").write.parts, counters_of("test").write.ops);
    ck_assert_uint_eq(file_size("data"), (size_t)WRITERS * RECORDS_EACH * RECORD);
    for (off_t at = 0; pread(fd, record, RECORD, at) == RECORD; at += RECORD)
        ck_assert(record[0] != 0 && memcmp(record, record + 1, RECORD - 1) == 0);
}
END_TEST

static const int atomic_flags[] = {O_APPEND, O_SYNC, O_DSYNC | O_DIRECT};

START_TEST(appends_and_synchronous_writes_go_whole_and_are_still_paid_for)
{
    fd = limited_file("data", 0, O_RDWR | atomic_flags[_i], RWSCHED_WBPS, 4 * MB);

    const double began = seconds_now();

    ck_assert_int_eq(write(fd, pattern_buffer(MB, 1), MB), MB);
    ck_assert_double_gt(seconds_now() - began, 0.2);
    ck_assert_uint_eq(counters_of("test").write.parts, 1);
}
END_TEST

START_TEST(a_short_read_pays_only_for_what_it_got)
{
    char *const buffer = pattern_buffer(64 * KB, 1);
    const double began = seconds_now();

    /* Charged as asked, these would take ten seconds. */
    fd = limited_file("data", BLOCK, O_RDONLY | O_DIRECT, RWSCHED_RBPS, 64 * KB);
    for (size_t i = 0; i < 10; i++)
        ck_assert_int_eq(pread(fd, buffer, 64 * KB, 0), BLOCK);
    assert_between(seconds_now() - began, 0.5, 5);
}
END_TEST

/* As a database reads ahead: in whole sectors, and with no regard for the end of the file. */
static const struct large_read {
    size_t file_size;
    size_t length;
    unsigned parts;
} large_reads[] = {
    {MB, 8 * MB, 16},   {MB + 1, 8 * MB, 17},   {MB - 1, MB, 16},
    {BLOCK, 8 * MB, 1}, {2 * MB, MB + 512, 17}, {MB + 700, 2 * MB + 512, 17},
};

static long read_by_aio(char *buffer, size_t length)
{
    io_context_t context = new_context(1);
    struct io_event event;
    struct iocb iocb;

    io_prep_pread(&iocb, fd, buffer, length, 0);
    ck_assert_int_eq(submit_one(context, &iocb), 1);
    ck_assert_int_eq(io_getevents(context, 1, 1, &event, NULL), 1);
    return (long)event.res;
}

static bool sectors_are_known_to_do(void)
{
#ifdef STATX_DIOALIGN
    struct statx status = {0};

    return statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
           status.stx_dio_offset_align == 512;
#else
    return false;
#endif
}

START_TEST(direct_readahead_goes_in_parts_and_leaves_the_same_buffer)
{
    const struct large_read *const shape = &large_reads[_i / 2];
    char *const expected = pattern_buffer(shape->length, 1);
    char *const buffer = pattern_buffer(shape->length, 1);

    fd = limited_file("data", shape->file_size, O_RDONLY | O_DIRECT, RWSCHED_RBPS, 6 * MB);

    const int unscheduled = open("data", O_RDONLY | O_DIRECT);

    ck_assert_int_eq(rwsched_set_fd_class(unscheduled, "bypass"), 0);

    const long whole = pread(unscheduled, expected, shape->length, 0);
    const long result =
        _i % 2 == 0 ? pread(fd, buffer, shape->length, 0) : read_by_aio(buffer, shape->length);

    ck_assert_int_eq(result, _i % 2 == 1 && whole < 0 ? -EINVAL : whole);
    ck_assert(memcmp(buffer, expected, shape->length) == 0);
    if (shape->length % BLOCK == 0 || sectors_are_known_to_do())
        ck_assert_uint_eq(counters_of("test").read.parts, shape->parts);
    else
        ck_assert_uint_le(counters_of("test").read.parts, 1);
}
END_TEST

START_TEST(pipes_sockets_and_proc_are_never_delayed)
{
    char buffer[64] = "";
    int pipe_ends[2];
    int socket_ends[2];

    ck_assert_int_eq(pipe(pipe_ends) + socketpair(AF_UNIX, SOCK_STREAM, 0, socket_ends), 0);
    stalled_file("data");

    const int files[] = {pipe_ends[0], socket_ends[0], open("/proc/self/status", O_RDONLY),
                         open("/sys/devices/system/cpu/online", O_RDONLY),
                         open("/dev/zero", O_RDONLY)};
    size_t successes = 0;

    rwsched_set_thread_class("test");
    successes += write(pipe_ends[1], buffer, 1) + write(socket_ends[1], buffer, 1) == 2;
    for (size_t i = 0; i < sizeof files / sizeof files[0]; i++)
        successes += read(files[i], buffer, sizeof buffer) > 0;
    rwsched_set_thread_class(NULL);
    ck_assert_uint_eq(successes, 6);
    ck_assert_uint_eq(counters_of("test").read.ops, 1);
}
END_TEST

START_TEST(blocking_io_adds_no_thread_and_no_descriptor)
{
    fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_BPS, 8 * MB);

    const size_t descriptors = count_entries("/proc/self/fd");

    ck_assert_int_eq(read(fd, pattern_buffer(MB, 1), MB), MB);
    ck_assert_uint_gt(counters_of("test").read.queue.total_ns, 0);
    ck_assert_uint_eq(count_entries("/proc/self/fd"), descriptors);
    ck_assert_uint_eq(count_entries("/proc/self/task"), 1);
}
END_TEST

START_TEST(a_forked_child_does_not_queue_behind_its_parents_threads)
{
    ssize_t result = 0;

    fd = stalled_file("data");

    const pthread_t thread = start_thread(write_block, &result);

    sleep_ms(50);

    const pid_t child = fork();

    if (child == 0) {
        rwsched_set_limit("test", RWSCHED_BPS, 64 * KB);
        _exit(pread(fd, pattern_buffer(BLOCK, 0), BLOCK, 0) != BLOCK || close(fd) != 0);
    }
    ck_assert_int_eq(wait_for(child), 0);
    ck_assert_int_eq(result, 0);
    lift_stall();
    pthread_join(thread, NULL);
    ck_assert_int_eq(result, BLOCK);
}
END_TEST

START_TEST(a_vfork_child_leaves_the_parents_descriptors_as_they_were)
{
    const int other = make_file("other", 0, O_RDWR);

    fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_BPS, 100 * MB);

    /* NOLINTBEGIN(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork) */
    const pid_t child = vfork();

    if (child == 0)
        _exit(dup2(other, fd) != fd || write(fd, "x", 1) != 1);
    /* NOLINTEND(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork) */
    ck_assert_int_eq(wait_for(child), 0);
    ck_assert(rwsched_is_active());
    ck_assert_int_eq(read(fd, pattern_buffer(BLOCK, 1), BLOCK), BLOCK);
    ck_assert_uint_eq(counters_of("test").read.bytes, BLOCK);
}
END_TEST

SUITE("blocking", ONCE(a_wait_does_not_surface_as_eintr),
      ONCE(a_held_call_can_be_cancelled_and_leaves_nothing_behind),
      ONCE(a_jump_out_of_a_long_write_leaves_it_whole),
      ONCE(a_signal_handler_may_do_io_at_any_moment),
      TIMES(a_held_write_lands_in_its_own_file_when_the_number_is_reused, CLOSERS),
      TIMES(writes_on_a_shared_offset_do_not_interleave, 4),
      FOR_EACH(appends_and_synchronous_writes_go_whole_and_are_still_paid_for, atomic_flags),
      ONCE(a_short_read_pays_only_for_what_it_got), ONCE(pipes_sockets_and_proc_are_never_delayed),
      TIMES(direct_readahead_goes_in_parts_and_leaves_the_same_buffer,
            2 * sizeof large_reads / sizeof large_reads[0]),
      ONCE(blocking_io_adds_no_thread_and_no_descriptor),
      ONCE(a_forked_child_does_not_queue_behind_its_parents_threads),
      ONCE(a_vfork_child_leaves_the_parents_descriptors_as_they_were))
