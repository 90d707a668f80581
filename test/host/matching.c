/* Which class a call gets: by test/host/host.rules, and through rwsched.h. */
#include "host/host.h"

#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

static void assert_reads_as(int fd, size_t size, const char *class_name)
{
    const uint64_t before = counters_of(class_name).read.ops;

    ck_assert_int_ge(pread(fd, pattern_buffer(size, 0), size, 0), 0);
    ck_assert_msg(counters_of(class_name).read.ops == before + 1, "not class %s", class_name);
}

START_TEST(by_path_through_every_way_to_a_descriptor)
{
    const int fd = make_file("a.by-path", BLOCK, O_RDONLY);
    FILE *const stream = fopen("a.by-path", "r");

    ck_assert_int_eq(symlink("a.by-path", "link") == 0 || errno == EEXIST, 1);
    assert_reads_as(fd, 1, "path");
    assert_reads_as(dup(fd), 1, "path");
    assert_reads_as(fcntl(fd, F_DUPFD_CLOEXEC, 50), 1, "path");
    assert_reads_as(openat(open(".", O_PATH), "a.by-path", O_RDONLY), 1, "path");
    assert_reads_as(open("link", O_RDONLY), 1, "path");
    assert_reads_as(fileno(stream), 1, "path");

    const int unlinked = open("a.by-path", O_RDONLY);

    unlink("a.by-path");
    assert_reads_as(unlinked, 1, "path");
    ck_assert_int_eq(fclose(stream), 0);
    assert_reads_as(make_file("plain", BLOCK, O_RDONLY), 1, "default");
}
END_TEST

START_TEST(by_descriptor_number_however_high)
{
    const int fd = make_file("plain", BLOCK, O_RDONLY);
    struct rlimit limit;

    assert_reads_as(dup2(fd, 200), 1, "fd");
    assert_reads_as(dup2(fd, 210), 1, "default");
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = limit.rlim_max < 100000 ? limit.rlim_max : 100000;
    setrlimit(RLIMIT_NOFILE, &limit);
    assert_reads_as(dup2(fd, (int)limit.rlim_cur - 1), 1, "default");
}
END_TEST

START_TEST(by_operation_size_and_direct)
{
    const int fd = make_file("a.by-call", MB, O_RDWR);
    const int twin = dup(fd);

    assert_reads_as(fd, 128 * KB, "large");
    assert_reads_as(twin, BLOCK, "default");
    ck_assert_int_eq(write(fd, "x", 1) + fsync(fd), 1);
    ck_assert_uint_eq(counters_of("op").write.ops, 1);
    ck_assert_uint_eq(counters_of("op").flushes, 1);
    ck_assert_int_eq(fcntl(fd, F_SETFL, O_DIRECT), 0);
    assert_reads_as(twin, BLOCK, "direct");
}
END_TEST

START_TEST(by_thread_name_and_title_as_they_change)
{
    const int fd = make_file("plain", BLOCK, O_RDONLY);

    assert_reads_as(fd, 1, "default");
    pthread_setname_np(pthread_self(), "compact-1");
    assert_reads_as(fd, 1, "thread");
    prctl(PR_SET_NAME, "other");
    assert_reads_as(fd, 1, "default");
    memcpy(program_invocation_name, "db: x", sizeof "db: x");
    assert_reads_as(fd, 1, "title");
}
END_TEST

START_TEST(by_the_programs_own_choice)
{
    const int fd = make_file("a.by-path", BLOCK, O_RDONLY);

    ck_assert_int_eq(rwsched_add_class("new/child"), 0);
    ck_assert_int_eq(rwsched_set_thread_class("new"), 0);
    assert_reads_as(fd, 1, "new");
    ck_assert_int_eq(rwsched_set_fd_class(fd, "new/child"), 0);
    assert_reads_as(fd, 1, "new/child");
    close(fd);
    ck_assert_int_eq(open("a.by-path", O_RDONLY), fd);
    assert_reads_as(fd, 1, "new");
    ck_assert_int_eq(rwsched_set_thread_class(NULL), 0);
    assert_reads_as(fd, 1, "path");
}
END_TEST

START_TEST(bypass_is_counted_and_never_delayed)
{
    const int fd = stalled_file("data");

    ck_assert_int_eq(rwsched_set_fd_class(fd, "bypass"), 0);
    assert_reads_as(fd, MB, "bypass");
    ck_assert_uint_eq(counters_of("bypass").read.queue.max_ns, 0);
}
END_TEST

START_TEST(the_interface_refuses_bad_arguments)
{
    struct rwsched_counters counters[2];

    ck_assert_int_eq(rwsched_set_thread_class("nowhere"), -ENOENT);
    ck_assert_int_eq(rwsched_set_fd_class(999, "default"), -EBADF);
    ck_assert_int_eq(rwsched_add_class("a//b"), -EINVAL);
    ck_assert_int_eq(rwsched_set_shares("default", 0), -EINVAL);
    ck_assert_int_eq(rwsched_set_shares(NULL, 1), -EINVAL);
    ck_assert_int_eq(rwsched_set_shares("default", 100000), 0);
    ck_assert_int_eq(rwsched_set_limit("default", RWSCHED_RBPS, 0), -EINVAL);
    ck_assert_int_eq(rwsched_set_limit("default", (enum rwsched_limit)6, 1), -EINVAL);
    ck_assert_int_eq(rwsched_set_limit("bypass", RWSCHED_RBPS, 1), -EINVAL);

    /* A program built against a shorter structure gets no more than it has room for. */
    memset(counters, 0xff, sizeof counters);
    ck_assert_int_eq(rwsched_get_counters("path", counters, sizeof counters->read), 0);
    ck_assert(counters->read.ops == 0 && counters->write.ops == UINT64_MAX);
}
END_TEST

SUITE("matching", ONCE(by_path_through_every_way_to_a_descriptor),
      ONCE(by_descriptor_number_however_high), ONCE(by_operation_size_and_direct),
      ONCE(by_thread_name_and_title_as_they_change), ONCE(by_the_programs_own_choice),
      ONCE(bypass_is_counted_and_never_delayed), ONCE(the_interface_refuses_bad_arguments))
