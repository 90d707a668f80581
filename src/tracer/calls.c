/* What the main loop does as a task's calls begin and end. To be quick, it only adds them up. */
#include "call/split.h"
#include "os/reopen.h"
#include "tracer/tracer.h"

#include <linux/aio_abi.h>
#include <linux/io_uring.h>

/* A read of more than this may need to be fetched in parts. */
#define LONG_READ MIB
#define METADATA_BATCH 16U

/* Makes the file a leg of the task's, with the calls that are still to be billed. Returns whether
 * it is scheduled. */
static bool hand_over(struct task *task, struct open_file *file, enum direction dir)
{
    if (file == NULL)
        return false;
    file->references++;
    task->legs[dir] = (struct leg){file, file->runs[dir]};
    file->runs[dir].bytes = file->runs[dir].calls = 0;
    if (!file->passes)
        task->lane = file->device ^ (uint64_t)file->node << 48;
    return !file->passes;
}

static bool hand_over_both(struct task *task, struct open_file *file)
{
    return file_is_scheduled(file) && hand_over(task, file, DIR_READ) &&
           hand_over(task, file, DIR_WRITE);
}

/* A copy gives its offsets by address. */
static int64_t offset_at(const struct task *task, unsigned place)
{
    int64_t offset = place != 0 ? (int64_t)task_argument(task, place) : SHARED_OFFSET;

    if (task->file_call->kind == CALL_COPY &&
        (offset == 0 || place == 0 ||
         procfs_copy(task->tid, (uint64_t)offset, &offset, sizeof offset) == 0))
        return SHARED_OFFSET;
    return offset >= 0 ? offset : SHARED_OFFSET;
}

static uint64_t size_of(const struct task *task)
{
    struct iovec segments[MAX_SEGMENTS];
    uint64_t size = 0;

    if (task->file_call->length != 0)
        return task_argument(task, task->file_call->length);

    const size_t length =
        procfs_copy(task->tid, task_argument(task, 2), segments,
                    min_u64(task_argument(task, 3), MAX_SEGMENTS) * sizeof *segments);

    for (size_t i = 0; i < length / sizeof *segments; i++)
        size += min_u64(segments[i].iov_len, MAX_TRANSFER);
    return size;
}

static bool begin_transfer(struct task *task, struct open_file *file, enum direction dir)
{
    const uint64_t size = task->next.bytes;
    const bool continues = task->next.end == file->runs[dir].end;

    task->next.calls = continues;
    if (continues && dir == DIR_READ && size <= file->credit) {
        file->credit -= (uint32_t)size;
        return false;
    }
    if (file->is_prepared[dir] && (continues || file->runs[dir].calls == 0) &&
        (dir == DIR_WRITE || size <= LONG_READ))
        return false;
    file->credit = 0;
    return hand_over(task, file, dir);
}

static bool close_file(struct task *task, struct open_file *file)
{
    task->closes = hand_over_both(task, file);
    file_forget(task->host, file);
    return task->closes;
}

/* The descriptor that the call closes, or whose flags or locks it changes; or -1. */
static int changed_descriptor(const struct task *task)
{
    const int second = (int)task_argument(task, 2);

#ifdef SYS_dup2
    if (task->number == SYS_dup2)
        return second;
#endif
    if (task->number == SYS_close || task->number == SYS_flock ||
        (task->number == SYS_fcntl && (second == F_SETFL || reopen_minds(second) ||
                                       second == F_OFD_SETLK || second == F_OFD_SETLKW)))
        return (int)task_argument(task, 1);
    return task->number == SYS_dup3 ? second : -1;
}

/* The file of the first request that is being submitted stands for all. */
static struct open_file *submitted_file(struct task *task)
{
    char about[2048];
    struct iocb request;
    uint64_t first;

    if (task->number == SYS_io_submit)
        return procfs_copy(task->tid, task_argument(task, 3), &first, sizeof first) != 0 &&
                       procfs_copy(task->tid, first, &request, sizeof request) != 0
                   ? file_find(task, request.aio_fildes)
                   : NULL;
    procfs_read(procfs_path(task->tid, "fdinfo/", (int)task_argument(task, 1)), about,
                sizeof about);

    const char *const entry = strstr(about, ", fd:");

    return entry != NULL && !(procfs_field(entry, "flags:", 16) & IOSQE_FIXED_FILE)
               ? file_find(task, procfs_field(entry, "fd:", 10))
               : NULL;
}

static bool submits(const struct task *task)
{
    return task->number == SYS_io_submit || task->number == SYS_io_uring_enter;
}

static bool begin_other(struct task *task)
{
    const int fd =
        task->number == SYS_lseek ? (int)task_argument(task, 1) : changed_descriptor(task);
    struct open_file *file =
        submits(task) && task_argument(task, 2) != 0 ? submitted_file(task) : NULL;
    struct timespec nap;

    /* Go's other threads sleep for less, as they look for work. */
    task->naps += task->number == SYS_nanosleep &&
                  procfs_copy(task->tid, task_argument(task, 1), &nap, sizeof nap) != 0 &&
                  nap.tv_nsec >= 20000;
    if (file_is_scheduled(file))
        task->submits_to = file->fd + 1;
    if (task->number == SYS_ioctl && process.job.has_bounds)
        ledger_note_ioctl(process.ledger, (unsigned)task_argument(task, 2));
    file = file_known(task->host, fd);
    if (file == NULL)
        return false;
    if (task->number != SYS_lseek)
        return close_file(task, file);
    file->credit = 0;
    return file->runs[DIR_WRITE].calls != 0 && hand_over(task, file, DIR_WRITE);
}

/* Returns whether the run is due. */
static bool add_to_run(struct task *task, struct open_file *file, enum direction dir,
                       uint64_t bytes, int64_t end)
{
    struct run *const run = &file->runs[dir];

    meter_note(&task->meter, dir, bytes, end != SHARED_OFFSET ? end - (int64_t)bytes : end);
    *run = (struct run){run->bytes + bytes, run->calls + 1, end};
    task->naps = 0;
    task->hits = dir == DIR_READ && file->is_cached ? task->hits + 1 : 0;
    task->host->saw_files = true;
    return run->bytes >= file->batch[dir] &&
           (dir == DIR_WRITE || file->is_prepared[dir] || file->batch[dir] == 0);
}

/* `moved` is 0 before the copy. Returns a bit for each end that is scheduled. */
static unsigned hand_over_ends(struct task *task, uint64_t moved)
{
    const struct file_call *const call = task->file_call;
    unsigned ends = 0;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        struct open_file *const file =
            file_find(task, task_argument(task, dir == DIR_READ ? call->fd : call->target));
        const int64_t end = offset_at(task, dir == DIR_READ ? call->offset : call->target_offset);

        if (moved != 0 && file_is_scheduled(file))
            add_to_run(task, file, dir, moved, end);
        ends |= hand_over(task, file, dir) ? direction_bit(dir) : 0;
        if (moved == 0 && file != NULL)
            file->runs[dir] = task->legs[dir].run;
        task->legs[dir].run.end = end;
    }
    return ends;
}

bool calls_begin(struct task *task)
{
    const struct file_call *const call = task->file_call = file_call_find(task->number);

    if (!task->is_metered && (call != NULL || submits(task)))
        bill_start_meter(task);
    if (call == NULL)
        return begin_other(task);
    if (call->kind == CALL_COPY)
        return task->part == 0 && task_argument(task, call->length) > MIN_PART &&
               (hand_over_ends(task, 0) & direction_bit(DIR_READ));
    if (call->kind >= CALL_LOOK_UP)
        return call->removes && !task->host->frees_at_once;

    struct open_file *const file = file_find(task, task_argument(task, call->fd));

    if (!file_is_scheduled(file) ||
        (task->number == SYS_fadvise64 && task_argument(task, 4) != POSIX_FADV_WILLNEED))
        return false;
    task->next = (struct run){call->kind != CALL_FLUSH ? size_of(task) : 0, 0,
                              offset_at(task, call->offset)};
    return call->kind <= CALL_WRITE
               ? begin_transfer(task, file, call->kind == CALL_READ ? DIR_READ : DIR_WRITE)
               : hand_over_both(task, file);
}

static bool end_other(struct task *task, long result)
{
    const int fd = changed_descriptor(task);

    task->host->epoch += task->number == SYS_close_range;
    /* Another thread may have used it meanwhile. */
    file_forget(task->host, file_known(task->host, fd));
    if (submits(task)) {
        task->requests = result > 0 ? (uint32_t)result : 1;
        hand_over_both(task, file_find(task, (uint64_t)task->submits_to - 1));
        return true;
    }
    /* A worker finds out whether it is locked. */
    return result == 0 &&
           (task->number == SYS_flock ||
            (task->number == SYS_fcntl && task_argument(task, 2) != F_SETFL)) &&
           hand_over_both(task, file_find(task, (uint64_t)fd));
}

bool calls_end(struct task *task, long result)
{
    const struct file_call *const call = task->file_call;

    if (call == NULL)
        return end_other(task, result);
    if (task->part != 0)
        mend_continue_copy(task, result);
    if (call->kind == CALL_COPY)
        return result > 0 && hand_over_ends(task, (uint64_t)result) != 0;
    if (call->kind >= CALL_LOOK_UP) {
        task->changes += call->kind == CALL_CHANGE && result >= 0;
        return ++task->look_ups >= METADATA_BATCH;
    }
    if (call->kind > CALL_WRITE || result <= 0)
        return false;

    const enum direction dir = call->kind == CALL_READ ? DIR_READ : DIR_WRITE;
    struct open_file *const file = file_find(task, task_argument(task, call->fd));
    const int64_t offset = offset_at(task, call->offset);

    return file_is_scheduled(file) &&
           add_to_run(task, file, dir, (uint64_t)result,
                      offset != SHARED_OFFSET ? offset + result : offset) &&
           hand_over(task, file, dir);
}

bool calls_wind_up(struct task *task)
{
    task->file_call = NULL;
    task->is_between_parts = false;
    if (task->is_leaving)
        return false;
    if (!task->is_metered)
        bill_start_meter(task);
    while (task->is_last && task->host->files != NULL) {
        if (close_file(task, task->host->files))
            return true;
    }
    return task->is_leaving = true;
}
