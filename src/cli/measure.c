#include "cli/measure.h"

#include "cli/cli.h"
#include "os/clock.h"
#include "os/system.h"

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

struct run {
    struct scratch *scratch;
    const struct stream_load *load;
    uint64_t began;
    struct stream_state streams[DIRECTIONS];
    struct pair_counters counters;
};

static uint64_t next_random(struct scratch *scratch)
{
    scratch->random = scratch->random * UINT64_C(6364136223846793005) + 1;
    return scratch->random >> 24;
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

bool scratch_open(struct scratch *scratch, const char *directory)
{
    int result = 0;

    *scratch = (struct scratch){.fd = open_unnamed(directory),
                                .buffers = {os_map(LARGEST_BLOCK), os_map(GROWTH_STEP)}};
    if (scratch->fd < 0) {
        cli_fail("cannot make a scratch file in %s: %s", directory, strerror(errno));
    } else if (fcntl(scratch->fd, F_SETFL, O_DIRECT) != 0) {
        cli_fail("%s does not support O_DIRECT, so its disk cannot be measured", directory);
    } else if (scratch->buffers[DIR_READ] == NULL || scratch->buffers[DIR_WRITE] == NULL) {
        cli_fail("out of memory");
    } else if ((result = io_setup(DIRECTIONS * MAX_LOAD_DEPTH, &scratch->context)) != 0) {
        cli_fail("cannot set up AIO: %s; check fs.aio-max-nr", strerror(-result));
    } else {
        /* A disk that compresses would take zeros at any speed. */
        for (size_t i = 0; i < GROWTH_STEP; i++)
            scratch->buffers[DIR_WRITE][i] = (char)(next_random(scratch) >> 16);
        prctl(PR_SET_TIMERSLACK, MICROSECOND);
        return true;
    }
    return false;
}

bool scratch_grow(struct scratch *scratch, uint64_t up_to, uint64_t duration)
{
    const uint64_t end = os_now() + duration;

    while (scratch->size < up_to && os_now() < end) {
        const ssize_t written =
            pwrite(scratch->fd, scratch->buffers[DIR_WRITE], GROWTH_STEP, (off_t)scratch->size);

        if (written != GROWTH_STEP) {
            cli_fail("cannot write the scratch file: %s", strerror(written < 0 ? errno : ENOSPC));
            return false;
        }
        scratch->size += GROWTH_STEP;
    }
    return true;
}

void scratch_close(struct scratch *scratch)
{
    if (scratch->context != NULL)
        io_destroy(scratch->context);
    os_close(scratch->fd);
    os_unmap(scratch->buffers[DIR_READ], LARGEST_BLOCK);
    os_unmap(scratch->buffers[DIR_WRITE], GROWTH_STEP);
}

/* NEVER if the stream has no room for another request. */
static uint64_t next_due(const struct run *run, enum direction dir, uint64_t now)
{
    const double rate = run->load[dir].rate;

    if (run->streams[dir].idle_count == 0)
        return NEVER;
    return rate > 0
               ? run->began + (uint64_t)((double)run->streams[dir].sent * (double)SECOND / rate)
               : now;
}

static struct iocb *prepare(struct run *run, enum direction dir, uint64_t due)
{
    struct scratch *const scratch = run->scratch;
    struct stream_state *const stream = &run->streams[dir];
    struct slot *const slot = stream->idle[--stream->idle_count];
    const uint64_t block = run->load[dir].block;
    const uint64_t place = run->load[dir].is_random ? next_random(scratch)
                                                    : divide_up(scratch->next_offset[dir], block);
    const uint64_t offset = place % (scratch->size / block) * block;

    (dir == DIR_READ ? io_prep_pread : io_prep_pwrite)(
        &slot->iocb, scratch->fd, scratch->buffers[dir], block, (long long)offset);
    slot->iocb.data = slot;
    slot->due = due;
    scratch->next_offset[dir] = offset + block;
    stream->sent++;
    return &slot->iocb;
}

/* Returns 0 or -errno. */
static long send_due(struct run *run, uint64_t now)
{
    struct iocb *batch[DIRECTIONS * MAX_LOAD_DEPTH];
    long count = 0;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        for (uint64_t due; (due = next_due(run, dir, now)) <= now;)
            batch[count++] = prepare(run, dir, due);
    }
    for (long sent = 0; sent < count;) {
        const int result = io_submit(run->scratch->context, count - sent, batch + sent);

        if (result < 0)
            return result;
        sent += result;
    }
    return 0;
}

static long reap(struct run *run, uint64_t wait)
{
    struct io_event events[DIRECTIONS * MAX_LOAD_DEPTH];
    struct timespec timeout = os_timespec(wait);
    const int count =
        io_getevents(run->scratch->context, 1, ARRAY_LENGTH(events), events, &timeout);
    const uint64_t now = os_now();

    for (int i = 0; i < count; i++) {
        struct slot *const slot = events[i].data;
        const enum direction dir = slot->iocb.aio_lio_opcode == IO_CMD_PREAD ? DIR_READ : DIR_WRITE;
        struct stream_state *const stream = &run->streams[dir];

        if (events[i].res != run->load[dir].block)
            return (long)events[i].res < 0 ? (long)events[i].res : -EIO;
        counters_record(&run->counters, dir, &(struct outcome){.disk_time = now - slot->due});
        stream->idle[stream->idle_count++] = slot;
        stream->completed++;
    }
    return count < 0 && count != -EINTR ? count : 0;
}

static bool is_drained(const struct run *run)
{
    return run->streams[DIR_READ].sent == run->streams[DIR_READ].completed &&
           run->streams[DIR_WRITE].sent == run->streams[DIR_WRITE].completed;
}

bool scratch_run(struct scratch *scratch, const struct stream_load load[DIRECTIONS],
                 uint64_t duration, struct measurement *result)
{
    struct run *const run = cli_allocate(sizeof *run);
    struct summary summary = {0};
    long failure = 0;

    *run = (struct run){.scratch = scratch, .load = load, .began = os_now()};
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        for (size_t i = 0; load[dir].block != 0 && i < min_u64(load[dir].depth, MAX_LOAD_DEPTH);
             i++)
            run->streams[dir].idle[run->streams[dir].idle_count++] = &run->streams[dir].slots[i];
    }
    for (uint64_t now = run->began; failure == 0 && now < run->began + duration; now = os_now()) {
        failure = send_due(run, now);

        const uint64_t wake =
            min_u64(min_u64(next_due(run, DIR_READ, now), next_due(run, DIR_WRITE, now)),
                    run->began + duration);

        if (failure == 0)
            failure = reap(run, subtract_or_zero(wake, os_now()));
    }
    while (failure == 0 && !is_drained(run))
        failure = reap(run, SECOND);

    summary_add(&summary, &run->counters);
    result->read_p99 = summary_percentile(&summary.directions[DIR_READ].disk, 99);
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        result->rate[dir] =
            (double)run->streams[dir].completed * (double)SECOND / (double)(os_now() - run->began);
    free(run);
    if (failure != 0)
        cli_fail("I/O on the scratch file failed: %s", strerror((int)-failure));
    return failure == 0;
}
