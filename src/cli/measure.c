#include "cli/measure.h"

#include "cli/cli.h"
#include "os/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/prctl.h>
#include <unistd.h>

#define GROWTH_STEP (8 * MIB)

struct slot {
    struct iocb iocb;
    uint64_t due;
};

struct stream_state {
    struct slot slots[MAX_LOAD_DEPTH];
    struct slot *idle[MAX_LOAD_DEPTH];
    size_t idle_count;
    uint64_t sent;
    uint64_t completed;
};

static struct {
    int fd;
    uint64_t size;
    io_context_t context;
    uint64_t random;
    uint64_t next_offset[DIRECTIONS];
} scratch;

static _Alignas(4096) char buffers[DIRECTIONS][GROWTH_STEP];

static struct {
    const struct stream_load *load;
    uint64_t began;
    struct stream_state streams[DIRECTIONS];
    struct pair_counters counters;
} run;

static uint64_t next_random(void)
{
    scratch.random = scratch.random * UINT64_C(6364136223846793005) + 1;
    return scratch.random >> 24;
}

/* `result` is a count or -errno. */
static long checked(long result)
{
    if (result < 0)
        exit(cli_fail("I/O on the scratch file failed: %s", strerror((int)-result)));
    return result;
}

static int open_unnamed(const char *directory)
{
    char name[PATH_MAX];
    int fd = open(directory, O_RDWR | O_TMPFILE | O_CLOEXEC, 0600);

    if (fd >= 0 || errno != EOPNOTSUPP)
        return fd;
    TEXT_JOIN(name, directory, "/rwsched-tune.XXXXXX");
    fd = mkostemp(name, O_CLOEXEC);
    if (fd >= 0)
        unlink(name);
    return fd;
}

void scratch_open(const char *directory)
{
    const int result = io_setup(DIRECTIONS * MAX_LOAD_DEPTH, &scratch.context);

    if ((scratch.fd = open_unnamed(directory)) < 0)
        exit(cli_fail("cannot make a scratch file in %s: %s", directory, strerror(errno)));
    if (fcntl(scratch.fd, F_SETFL, O_DIRECT) != 0)
        exit(cli_fail("%s does not support O_DIRECT, so its disk cannot be measured", directory));
    if (result != 0)
        exit(cli_fail("cannot set up AIO: %s; check fs.aio-max-nr", strerror(-result)));
    /* A disk that compresses would take zeros at any speed. */
    for (size_t i = 0; i < GROWTH_STEP; i++)
        buffers[DIR_WRITE][i] = (char)(next_random() >> 16);
    prctl(PR_SET_TIMERSLACK, MICROSECOND);
}

void scratch_grow(uint64_t up_to, uint64_t duration)
{
    for (const uint64_t end = os_now() + duration; scratch.size < up_to && os_now() < end;
         scratch.size += GROWTH_STEP) {
        const ssize_t written =
            pwrite(scratch.fd, buffers[DIR_WRITE], GROWTH_STEP, (off_t)scratch.size);

        if (written != GROWTH_STEP)
            exit(cli_fail("cannot write the scratch file: %s",
                          strerror(written < 0 ? errno : ENOSPC)));
    }
}

/* NEVER if the stream has no room for another request. */
static uint64_t next_due(enum direction dir, uint64_t now)
{
    const double rate = run.load[dir].rate;

    if (run.streams[dir].idle_count == 0)
        return NEVER;
    return rate > 0 ? run.began + (uint64_t)((double)run.streams[dir].sent * (double)SECOND / rate)
                    : now;
}

static struct iocb *prepare(enum direction dir, uint64_t due)
{
    struct stream_state *const stream = &run.streams[dir];
    struct slot *const slot = stream->idle[--stream->idle_count];
    const uint64_t block = run.load[dir].block;
    const uint64_t place =
        run.load[dir].is_random ? next_random() : divide_up(scratch.next_offset[dir], block);
    const uint64_t offset = place % (scratch.size / block) * block;

    (dir == DIR_READ ? io_prep_pread : io_prep_pwrite)(&slot->iocb, scratch.fd, buffers[dir], block,
                                                       (long long)offset);
    slot->iocb.data = slot;
    slot->due = due;
    scratch.next_offset[dir] = offset + block;
    stream->sent++;
    return &slot->iocb;
}

static void send_due(uint64_t now)
{
    struct iocb *batch[DIRECTIONS * MAX_LOAD_DEPTH];
    long count = 0;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        for (uint64_t due; (due = next_due(dir, now)) <= now;)
            batch[count++] = prepare(dir, due);
    }
    for (long sent = 0; sent < count;)
        sent += checked(io_submit(scratch.context, count - sent, batch + sent));
}

static void reap(uint64_t wait)
{
    struct io_event events[DIRECTIONS * MAX_LOAD_DEPTH];
    struct timespec timeout = os_timespec(wait);
    const int count = io_getevents(scratch.context, 1, ARRAY_LENGTH(events), events, &timeout);
    const uint64_t now = os_now();

    for (int i = 0; count != -EINTR && i < checked(count); i++) {
        struct slot *const slot = events[i].data;
        const enum direction dir = slot->iocb.aio_lio_opcode == IO_CMD_PREAD ? DIR_READ : DIR_WRITE;
        struct stream_state *const stream = &run.streams[dir];

        if ((uint64_t)checked((long)events[i].res) != run.load[dir].block)
            checked(-EIO);
        counters_record((struct pairs){.own = &run.counters}, dir,
                        &(struct outcome){.disk_time = now - slot->due});
        stream->idle[stream->idle_count++] = slot;
        stream->completed++;
    }
}

struct measurement scratch_run(const struct stream_load load[DIRECTIONS], uint64_t duration)
{
    struct stream_state *const streams = run.streams;
    struct measurement result;
    struct summary summary = {0};

    memset(&run, 0, sizeof run);
    run.load = load;
    run.began = os_now();
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        for (size_t i = 0; i < min_u64(load[dir].depth, MAX_LOAD_DEPTH); i++)
            streams[dir].idle[streams[dir].idle_count++] = &streams[dir].slots[i];
    }
    for (uint64_t now, end = run.began + duration; (now = os_now()) < end;) {
        send_due(now);
        reap(subtract_or_zero(
            min_u64(min_u64(next_due(DIR_READ, now), next_due(DIR_WRITE, now)), end), os_now()));
    }
    while (streams[DIR_READ].sent + streams[DIR_WRITE].sent !=
           streams[DIR_READ].completed + streams[DIR_WRITE].completed)
        reap(SECOND);
    summary_add(&summary, &run.counters);
    result.read_p99 = summary_percentile(&summary.directions[DIR_READ].disk, 99);
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        result.rate[dir] =
            (double)streams[dir].completed * (double)SECOND / (double)(os_now() - run.began);
    return result;
}
