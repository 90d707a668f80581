/* Buffered I/O: what is charged, by every way to move bytes, and how much stays dirty. */
#include "host/host.h"

#include <stdio.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>

#define SIZE (2 * MB)
#define RATE (8 * MB)

/* SIZE at RATE, less the burst and the last part, which nothing waits for. */
#define LEAST_TIME 0.2

ssize_t checked_fread(void *buffer, size_t room, size_t size, size_t count,
                      FILE *stream) __asm__("__fread_chk");
int checked_fprintf(FILE *stream, int level, const char *format, ...) __asm__("__fprintf_chk");

static char *buffer;

static void evict(int fd)
{
    ck_assert_int_eq(
        unseen_call(SYS_fdatasync, fd, 0, 0, 0) + posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED), 0);
}

static long await_aio(struct iocb *iocb)
{
    static io_context_t context;
    struct io_event event;

    if (context == NULL)
        context = new_context(1);
    if (submit_one(context, iocb) != 1 || io_getevents(context, 1, 1, &event, NULL) != 1)
        return -1;
    return (long)event.res;
}

static long splice_through_pipe(int from, int to)
{
    static int ends[2];

    if (ends[0] == 0 && pipe(ends) != 0)
        return -1;

    const long moved = splice(from, NULL, ends[1], NULL, 64 * KB, 0);

    return moved > 0 ? splice(ends[0], NULL, to, NULL, (size_t)moved, 0) : -1;
}

enum way {
    BY_SMALL_CALLS,
    BY_ONE_CALL,
    BY_AIO,
    BY_COPY_FILE_RANGE,
    BY_SENDFILE,
    BY_SPLICE,
    BY_SMALL_BLOCKS,
    BY_ONE_BLOCK,
    BY_CHARACTERS,
    BY_INLINE_CHARACTERS,
    BY_LINES,
    BY_FORMAT,
    WAYS,
};

/* Each of these moves some more bytes, of which `done` have gone, and returns how many. */
static long copy_some(enum way way, int from, int to)
{
    if (way == BY_SPLICE)
        return splice_through_pipe(from, to);
    return way == BY_SENDFILE ? sendfile(to, from, NULL, SIZE)
                              : copy_file_range(from, NULL, to, NULL, SIZE, 0);
}

static long write_some(enum way way, FILE *stream, int source, size_t done)
{
    struct iocb iocb;

    switch (way) {
    case BY_SMALL_CALLS:
    case BY_ONE_CALL:
        return write(fileno(stream), buffer, way == BY_ONE_CALL ? SIZE : 512);
    case BY_AIO:
        io_prep_pwrite(&iocb, fileno(stream), buffer, 64 * KB, (long long)done);
        return await_aio(&iocb);
    case BY_SMALL_BLOCKS:
        return (long)fwrite_unlocked(buffer, 1, 256, stream);
    case BY_ONE_BLOCK:
        return (long)fwrite(buffer, 1, SIZE, stream);
    case BY_CHARACTERS:
        return fputc('x', stream) == 'x';
    case BY_INLINE_CHARACTERS:
        return putc_unlocked('x', stream) == 'x';
    case BY_LINES:
        return fputs("fifteen letters\n", stream) >= 0 ? 16 : -1;
    case BY_FORMAT:
        return checked_fprintf(stream, 1, "%63zu\n", done);
    default:
        return copy_some(way, source, fileno(stream));
    }
}

static long read_some(enum way way, FILE *stream, int sink, size_t done)
{
    static char *line;
    static size_t room;
    struct iocb iocb;

    switch (way) {
    case BY_SMALL_CALLS:
    case BY_ONE_CALL:
        return read(fileno(stream), buffer, way == BY_ONE_CALL ? SIZE : 512);
    case BY_AIO:
        io_prep_pread(&iocb, fileno(stream), buffer, 16 * KB, (long long)done);
        return await_aio(&iocb);
    case BY_SMALL_BLOCKS:
        return (long)checked_fread(buffer, SIZE, 1, 256, stream);
    case BY_ONE_BLOCK:
        return (long)fread(buffer, 1, SIZE, stream);
    case BY_CHARACTERS:
        return fgetc(stream) != EOF;
    case BY_INLINE_CHARACTERS:
        return getc_unlocked(stream) != EOF;
    case BY_LINES:
        return getline(&line, &room, stream);
    case BY_FORMAT:
        return fscanf(stream, "%64c", buffer) == 1 ? 64 : -1;
    default:
        return copy_some(way, fileno(stream), sink);
    }
}

static double time_to_move(long (*move_some)(enum way, FILE *, int, size_t), enum way way,
                           FILE *stream, int other)
{
    const double began = seconds_now();
    size_t done = 0;

    for (long moved = 1; moved > 0 && done<SIZE; done += moved> 0 ? (size_t)moved : 0)
        moved = move_some(way, stream, other, done);
    ck_assert_uint_eq(done, SIZE);
    return seconds_now() - began;
}

START_TEST(every_way_to_write_is_limited_and_counted)
{
    FILE *const stream = fdopen(limited_file("data", 0, O_WRONLY, RWSCHED_WBPS, RATE), "w");

    buffer = pattern_buffer(SIZE, 1);
    ck_assert_double_gt(time_to_move(write_some, _i, stream, make_file("other", SIZE, O_RDONLY)),
                        LEAST_TIME);
    ck_assert_int_eq(fclose(stream), 0);
    ck_assert_uint_eq(file_size("data"), SIZE);
    ck_assert_uint_eq(counters_of("test").write.bytes, SIZE);
}
END_TEST

START_TEST(every_way_to_read_pays_for_misses_and_not_for_hits)
{
    const int fd = limited_file("data", SIZE, O_RDONLY, RWSCHED_RBPS, RATE);
    FILE *const stream = fdopen(fd, "r");
    const int sink = make_file("other", 0, O_WRONLY);

    buffer = pattern_buffer(SIZE, 1);
    evict(fd);
    ck_assert_double_gt(time_to_move(read_some, _i, stream, sink), LEAST_TIME);
    ck_assert_uint_eq(counters_of("test").read.bytes, SIZE);

    /* If hits were charged, this would take half a minute. */
    ck_assert_int_eq(rwsched_set_limit("test", RWSCHED_RBPS, 64 * KB), 0);
    rewind(stream);
    ck_assert_double_lt(time_to_move(read_some, _i, stream, sink), 10);
}
END_TEST

/* In a new thread, since one that has had page faults is sampled at every call. */
static void *read_behind_readahead(void *fds)
{
    const int *const fd = fds;
    ssize_t moved = 0;

    for (size_t i = 0; i < 1024; i++) {
        for (size_t at = 0; i == 64 && at < SIZE; at += 64 * KB)
            unseen_call(SYS_pread64, fd[0], (long)buffer, 64 * KB, (long)at);
        moved += pread(fd[0], buffer, 512, 0);
    }
    moved += read(fd[1], buffer, BLOCK);
    ck_assert_int_eq(moved, 512 * KB + BLOCK);
    return NULL;
}

/* The kernel's readahead can stay ahead of small reads, so that none of them is slow. */
START_TEST(what_is_fetched_ahead_of_quick_reads_is_charged_soon)
{
    const int fd = limited_file("data", SIZE, O_RDONLY, RWSCHED_RBPS, RATE);
    int fds[] = {fd, open("data", O_RDONLY | O_DIRECT)};

    ck_assert_int_eq(rwsched_set_fd_class(fds[1], "test"), 0);
    buffer = pattern_buffer(SIZE, 1);
    evict(fd);

    const double began = seconds_now();

    ck_assert_int_eq(pthread_join(start_thread(read_behind_readahead, fds), NULL), 0);
    ck_assert_double_gt(seconds_now() - began, LEAST_TIME);
}
END_TEST

START_TEST(rewriting_a_dirty_page_is_free)
{
    const int fd = limited_file("data", BLOCK, O_WRONLY, RWSCHED_WBPS, 64 * KB);
    const double began = seconds_now();

    /* Half a minute, if each were charged. */
    for (size_t i = 0; i < 500; i++)
        ck_assert_int_eq(pwrite(fd, "x", 1, 7), 1);
    ck_assert_double_lt(seconds_now() - began, 10);
}
END_TEST

static uint64_t dirty_bytes(void)
{
    static char text[16 * KB];
    const int fd = open("/proc/meminfo", O_RDONLY);
    const ssize_t length = read(fd, text, sizeof text - 1);
    const char *const line = length > 0 ? strstr(text, "Dirty:") : NULL;

    close(fd);
    return line != NULL ? strtoull(line + strlen("Dirty:"), NULL, 10) * KB : 0;
}

/* The file's own count where the kernel has cachestat; the machine's otherwise. */
static uint64_t dirty_bytes_of(int fd)
{
    const long cachestat = 451;
    const uint64_t whole_file[2] = {0, 0};
    uint64_t pages[5];

    if (syscall(cachestat, fd, whole_file, pages, 0) == 0)
        return pages[1] * (uint64_t)getpagesize();
    return dirty_bytes();
}

static void *write_a_lot(void *fd)
{
    buffer = pattern_buffer(4 * MB, 1);
    for (size_t i = 0; i < 16; i++) {
        if (write(*(int *)fd, buffer, 4 * MB) != 4 * MB)
            return NULL;
    }
    return fd;
}

START_TEST(a_limited_writer_keeps_little_dirty)
{
    int fd = limited_file("data", 0, O_WRONLY, RWSCHED_WBPS, 64 * MB);
    uint64_t most = 0;
    void *outcome;

    syncfs(fd);

    const pthread_t thread = start_thread(write_a_lot, &fd);

    while (pthread_tryjoin_np(thread, &outcome) != 0) {
        const uint64_t dirty = dirty_bytes_of(fd);

        most = dirty > most ? dirty : most;
        sleep_ms(5);
    }
    ck_assert_ptr_nonnull(outcome);
    assert_between(most, 0, 16 * MB);

    /* The measure does see dirty pages when nothing paces them. */
    fd = make_file("data", 0, O_WRONLY);
    ck_assert_ptr_nonnull(write_a_lot(&fd));
    ck_assert_uint_gt(dirty_bytes_of(fd), 16 * MB);
    unlink("data");
}
END_TEST

/* Rewrites are free, so the limit is slack, and the kernel is asked only now and then. */
START_TEST(a_limit_that_has_long_been_slack_holds_when_it_is_reached)
{
    const int fd = _i == 0 ? limited_file("data", BLOCK, O_WRONLY, RWSCHED_WBPS, RATE)
                           : limited_file("data", BLOCK, O_WRONLY, RWSCHED_WIOPS, RATE / BLOCK);
    const char *const block = pattern_buffer(BLOCK, 1);
    ssize_t written = 0;

    for (size_t i = 0; i < 20000; i++)
        written += pwrite(fd, block, BLOCK, 0);

    const double began = seconds_now();

    for (size_t offset = BLOCK; offset <= 2 * SIZE; offset += BLOCK)
        written += pwrite(fd, block, BLOCK, (off_t)offset);
    ck_assert_int_eq(written, 20000 * BLOCK + 2 * SIZE);
    ck_assert_double_gt(seconds_now() - began, 0.44);
    ck_assert_uint_eq(counters_of("test").write.bytes, written);
    ck_assert_uint_eq(counters_of("test").write.ops, written / BLOCK);
}
END_TEST

START_TEST(flushes_and_discards_count_as_write_operations)
{
    const int fd = limited_file("data", MB, O_WRONLY, RWSCHED_WIOPS, 20);
    const double began = seconds_now();
    struct iocb iocb;

    io_prep_fsync(&iocb, fd);
    ck_assert_int_eq(await_aio(&iocb), 0);
    ck_assert_int_eq(fsync(fd) + fdatasync(fd) + sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE),
                     0);
    ck_assert_int_eq(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 64 * KB), 0);
    ck_assert_double_gt(seconds_now() - began, 0.17);
    ck_assert_uint_eq(counters_of("test").flushes, 4);
    ck_assert_uint_eq(counters_of("test").discards, 1);
    ck_assert_uint_eq(counters_of("test").discarded_bytes, 64 * KB);
}
END_TEST

SUITE("page cache", TIMES(every_way_to_write_is_limited_and_counted, WAYS),
      TIMES(every_way_to_read_pays_for_misses_and_not_for_hits, WAYS),
      ONCE(what_is_fetched_ahead_of_quick_reads_is_charged_soon),
      ONCE(rewriting_a_dirty_page_is_free),
      TIMES(a_limit_that_has_long_been_slack_holds_when_it_is_reached, 2),
      ONCE(a_limited_writer_keeps_little_dirty),
      ONCE(flushes_and_discards_count_as_write_operations))
