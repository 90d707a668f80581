/* What the main loop does as a task's calls begin and end. It only adds them up, and so is quick:
 * each function returns the duty for which the task must go to a worker, or NULL. */
#include "call/split.h"
#include "os/reopen.h"
#include "process/process.h"
#include "tracer/billing.h"
#include "tracer/mending.h"
#include "tracer/tracer.h"

#include <linux/aio_abi.h>
#include <linux/close_range.h>
#include <linux/io_uring.h>

/* A read of more than this may need to be fetched in parts. */
#define LONG_READ MIB

enum {
    METADATA_BATCH = 16,
};

static void hold(struct task *task, struct leg *leg, struct open_file *file, struct run run)
{
    if (file == NULL)
        return;
    file->references++;
    *leg = (struct leg){file, run};
    if (!file->passes)
        task->lane = file->device ^ (uint64_t)file->node << 48;
}

static duty *settle(struct task *task, struct open_file *file, enum direction dir)
{
    hold(task, &task->done[dir], file, file->runs[dir]);
    file->runs[dir].bytes = file->runs[dir].calls = 0;
    return billing_settle;
}

static duty *settle_both(struct task *task, struct open_file *file)
{
    settle(task, file, DIR_READ);
    return settle(task, file, DIR_WRITE);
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

static duty *begin_transfer(struct task *task, struct open_file *file, enum direction dir)
{
    const int64_t offset = offset_at(task, task->file_call->offset);
    const bool continues = offset == file->runs[dir].end;
    const uint64_t size = size_of(task);

    if (continues && dir == DIR_READ && size <= file->credit) {
        file->credit -= (uint32_t)size;
        return NULL;
    }
    if (file->is_prepared[dir] && (continues || file->runs[dir].calls == 0) &&
        (dir == DIR_WRITE || size <= LONG_READ))
        return NULL;
    hold(task, &task->next[dir], file, (struct run){size, continues, offset});
    return settle(task, file, dir);
}

static duty *begin_copy(struct task *task, bool goes_on)
{
    const struct file_call *const call = task->file_call;
    struct open_file *const from = file_find(task, task_argument(task, call->fd));

    if (goes_on || !file_is_scheduled(from) || task_argument(task, call->length) <= MIN_PART) {
        task->next_part = goes_on ? task->next_part : 0;
        return NULL;
    }
    hold(task, &task->next[DIR_READ], from, (struct run){0});
    hold(task, &task->next[DIR_WRITE], file_find(task, task_argument(task, call->target)),
         (struct run){.end = offset_at(task, call->target_offset)});
    return billing_plan_copy;
}

static duty *close_file(struct task *task, struct open_file *file)
{
    duty *const last = file_is_scheduled(file) ? settle_both(task, file) : NULL;

    task->closes = last != NULL;
    host_forget_files(task->host, (uint64_t)file->fd, (uint64_t)file->fd);
    return last;
}

/* The descriptor that the call closes, or whose flags or locks it changes; or -1. */
static int changed_descriptor(const struct task *task)
{
    const int command = (int)task_argument(task, 2);

    switch (task->number) {
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_dup3:
        return (int)task_argument(task, 2);
    case SYS_fcntl:
        return command == F_SETFL || reopen_minds(command) || command == F_OFD_SETLK ||
                       command == F_OFD_SETLKW
                   ? (int)task_argument(task, 1)
                   : -1;
    case SYS_close:
    case SYS_flock:
        return (int)task_argument(task, 1);
    default:
        return -1;
    }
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

static duty *begin_other(struct task *task)
{
    const int fd =
        task->number == SYS_lseek ? (int)task_argument(task, 1) : changed_descriptor(task);
    struct open_file *file;

    if (submits(task)) {
        file = task_argument(task, 2) != 0 ? submitted_file(task) : NULL;
        task->submits_to = file_is_scheduled(file) ? file->fd + 1 : task->submits_to;
    }
    if (task->number == SYS_ioctl && process.job.has_bounds)
        ledger_note_ioctl(process.ledger, (unsigned)task_argument(task, 2));
    HASH_FIND_INT(task->host->files, &fd, file);
    if (file == NULL)
        return NULL;
    if (task->number != SYS_lseek)
        return close_file(task, file);
    file->credit = 0;
    return file->runs[DIR_WRITE].calls != 0 ? settle(task, file, DIR_WRITE) : NULL;
}

duty *calls_begin(struct task *task)
{
    const struct file_call *const call = task->file_call = file_call_find(task->number);
    const bool goes_on = task->is_between_parts;

    task->is_between_parts = false;
    if (!task->is_metered && (call != NULL || submits(task)))
        bill_start_meter(task);
    if (call == NULL)
        return begin_other(task);
    if (call->kind == CALL_COPY)
        return begin_copy(task, goes_on);
    if (call->kind >= CALL_LOOK_UP)
        return call->removes && !task->host->frees_at_once ? billing_await_freeing : NULL;

    struct open_file *const file = file_find(task, task_argument(task, call->fd));

    if (!file_is_scheduled(file))
        return NULL;
    if (call->kind <= CALL_WRITE)
        return begin_transfer(task, file, call->kind == CALL_READ ? DIR_READ : DIR_WRITE);
    if (task->number == SYS_fadvise64 && task_argument(task, 4) != POSIX_FADV_WILLNEED)
        return NULL;
    hold(task, &task->next[call->kind == CALL_FLUSH], file,
         (struct run){call->length != 0 ? size_of(task) : 0, 0, offset_at(task, call->offset)});
    return settle_both(task, file);
}

/* Returns whether the run is due. */
static bool add_to_run(struct task *task, struct open_file *file, enum direction dir,
                       uint64_t bytes, int64_t end)
{
    struct run *const run = &file->runs[dir];

    meter_note(&task->meter, dir, bytes, end != SHARED_OFFSET ? end - (int64_t)bytes : end);
    *run = (struct run){run->bytes + bytes, run->calls + 1, end};
    task->naps = 0;
    task->host->saw_files = true;
    return run->bytes >= file->batch[dir] &&
           (dir == DIR_WRITE || file->is_prepared[dir] || file->batch[dir] == 0);
}

static duty *end_copy(struct task *task, long result)
{
    const struct file_call *const call = task->file_call;
    const uint8_t places[DIRECTIONS][2] = {{call->fd, call->offset},
                                           {call->target, call->target_offset}};
    duty *due = NULL;

    if (task->part != 0)
        mend_continue_copy(task, result);
    for (enum direction dir = DIR_READ; result > 0 && dir <= DIR_WRITE; dir++) {
        struct open_file *const file = file_find(task, task_argument(task, places[dir][0]));

        if (!file_is_scheduled(file)) {
            hold(task, &task->done[dir], file, (struct run){0});
            continue;
        }
        add_to_run(task, file, dir, (uint64_t)result, offset_at(task, places[dir][1]));
        due = settle(task, file, dir);
    }
    return due;
}

static duty *end_other(struct task *task, long result)
{
    const int fd = changed_descriptor(task);

    if (task->number == SYS_close_range && !(task_argument(task, 3) & CLOSE_RANGE_CLOEXEC))
        host_forget_files(task->host, (unsigned)task_argument(task, 1),
                          (unsigned)task_argument(task, 2));
    /* Another thread may have used it meanwhile. */
    if (fd >= 0)
        host_forget_files(task->host, (uint64_t)fd, (uint64_t)fd);
    if (submits(task)) {
        struct open_file *const file = file_find(task, (uint64_t)task->submits_to - 1);

        task->requests = result > 0 ? (uint32_t)result : 1;
        return file_is_scheduled(file) ? settle_both(task, file) : billing_settle;
    }
    if (result != 0 || fd < 0 || (task->number != SYS_flock && task->number != SYS_fcntl))
        return NULL;

    /* A worker finds out whether it is locked. */
    struct open_file *const file = file_find(task, (uint64_t)fd);

    return file_is_scheduled(file) &&
                   (task->number == SYS_flock || task_argument(task, 2) != F_SETFL)
               ? settle_both(task, file)
               : NULL;
}

duty *calls_end(struct task *task, long result)
{
    const struct file_call *const call = task->file_call;

    if (call == NULL)
        return end_other(task, result);
    if (call->kind == CALL_COPY)
        return end_copy(task, result);
    if (call->kind >= CALL_LOOK_UP) {
        task->changes += call->kind == CALL_CHANGE && result >= 0;
        return ++task->look_ups >= METADATA_BATCH ? billing_settle_metadata : NULL;
    }
    if (call->kind > CALL_WRITE || result <= 0)
        return NULL;

    const enum direction dir = call->kind == CALL_READ ? DIR_READ : DIR_WRITE;
    struct open_file *const file = file_find(task, task_argument(task, call->fd));
    const int64_t offset = offset_at(task, call->offset);

    return file_is_scheduled(file) && add_to_run(task, file, dir, (uint64_t)result,
                                                 offset != SHARED_OFFSET ? offset + result : offset)
               ? settle(task, file, dir)
               : NULL;
}

duty *calls_wind_up(struct task *task)
{
    task->file_call = NULL;
    task->is_between_parts = false;
    if (task->is_leaving)
        return NULL;
    if (!task->is_metered)
        bill_start_meter(task);
    while (task->is_last && task->host->files != NULL) {
        if (close_file(task, task->host->files) != NULL)
            return billing_settle;
    }
    task->is_leaving = true;
    task->ends_job =
        task->is_last && task->host->pid == process.ledger->command && !process.ledger->is_attached;
    return billing_settle_last;
}
