#include "supervisor/tasks.h"

#include "os/clock.h"
#include "os/log.h"
#include "supervisor/procfs.h"

#include <stdlib.h>

#define RENAME_INTERVAL (100 * MILLISECOND)
#define SCAN_INTERVAL (2 * MILLISECOND)

static struct task *tasks;
static struct ledger *job_ledger;
static bool is_first_supervisor;

void tasks_start(struct ledger *ledger, bool is_first)
{
    is_first_supervisor = is_first;
    tasks = NULL;
    job_ledger = ledger;
}

struct task *tasks_find(pid_t id)
{
    struct task *task;

    HASH_FIND(hh, tasks, &id, sizeof id, task);
    return task;
}

struct task *tasks_next(const struct task *task)
{
    return task != NULL ? task->hh.next : tasks;
}

/* The descriptor fails once the thread is dead, even if another has its ID by then. */
static bool read_counts(struct task *task)
{
    char text[512];
    const long length = os_syscall(SYS_pread64, task->io_fd, (long)text, sizeof text - 1);

    if (length <= 0)
        return false;
    text[length] = '\0';
    task->counts = (struct task_counts){
        .moved = {procfs_field(text, "rchar:", 10), procfs_field(text, "wchar:", 10)},
        .disk = {procfs_field(text, "\nread_bytes:", 10), procfs_field(text, "\nwrite_bytes:", 10)},
    };
    return true;
}

bool task_is_dead(struct task *task)
{
    return !read_counts(task);
}

static struct host *host_of(pid_t id)
{
    const pid_t pid = (pid_t)procfs_status(id, "\nTgid:", 10);

    for (struct task *task = tasks; pid != 0 && task != NULL; task = task->hh.next) {
        if (task->host->pid == pid && !task->host->is_stale && !task_is_dead(task))
            return host_hold(task->host);
    }
    return pid != 0 ? host_new(pid) : NULL;
}

static struct task *task_new(pid_t id)
{
    struct task *const task = calloc(1, sizeof *task);

    if (task == NULL)
        return NULL;
    *task = (struct task){.id = id,
                          .io_fd = os_open(procfs_thread_path(id, "io").text, O_RDONLY, 0),
                          .ring_file = -1};
    task->host = read_counts(task) ? host_of(id) : NULL;
    if (task->host != NULL)
        HASH_ADD(hh, tasks, id, sizeof id, task);
    if (task->hh.tbl != NULL) {
        for (size_t dir = 0; dir < DIRECTIONS; dir++)
            task->meter.dials[dir].counter = task->counts.disk[dir];
        return task;
    }
    if (procfs_status(id, "\nTgid:", 10) != 0) {
        WARN_ONCE("the supervisor may not look at process %d, so its I/O is not scheduled; start "
                  "rwsched as root",
                  (int)id);
        ledger_note(job_ledger, ESCAPE_UNSUPERVISED);
    }
    if (task->host != NULL)
        host_release(task->host);
    if (task->io_fd >= 0)
        os_close(task->io_fd);
    free(task);
    return NULL;
}

void task_forget(struct task *task)
{
    HASH_DEL(tasks, task);
    host_release(task->host);
    os_close(task->io_fd);
    free(task);
}

static void add_charge(struct charge *sum, struct charge more)
{
    sum->counted += more.counted;
    sum->bytes += more.bytes;
    sum->disk_ops += more.disk_ops;
    sum->limited_ops += more.limited_ops;
}

/* Since this was last asked. */
static bool has_faulted(struct task *task)
{
    const size_t fields_after_name = 10;
    const uint64_t before = task->major_faults;
    char text[512];

    procfs_read(procfs_thread_path(task->id, "stat"), text, sizeof text);

    const char *field = strrchr(text, ')');

    for (size_t i = 0; field != NULL && i < fields_after_name; i++)
        field = strchr(field + 1, ' ');
    task->major_faults = field != NULL ? text_read_number(field + 1) : before;
    return task->major_faults != before;
}

/* With fresh counts, when no call is running any more. */
static void measure(struct task *task)
{
    const bool was_running = task->work.state == WORK_RUNNING;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        struct leg *const leg = &task->work.legs[dir];
        const bool is_of_call = was_running && leg->file != NULL;

        if (is_of_call)
            leg->moved = subtract_or_zero(task->counts.moved[dir], task->moved_before[dir]);
        if (is_of_call && !(leg->file->status_flags & O_DIRECT))
            meter_note(&task->meter, dir, leg->moved, leg->offset);

        struct charge charge = meter_sample(&task->meter, dir, task->counts.disk[dir], os_now());

        if (dir == DIR_READ && charge.bytes != 0 && task->host->loading_allowance != 0 &&
            has_faulted(task))
            ledger_add(job_ledger, dir,
                       meter_forgive_loading(&charge, &task->host->loading_allowance));

        if (is_of_call) {
            leg->charge = charge;
            ledger_add(job_ledger, dir, charge.counted);
        } else if (charge.bytes != 0) {
            add_charge(&task->strays[dir], charge);
        }
    }
    if (was_running)
        task->work.state = WORK_MEASURED;
}

static void read_names(struct task *task)
{
    struct caller *const caller = &task->caller;

    procfs_read(procfs_path(task->id, "comm", -1), caller->thread_name, sizeof caller->thread_name);
    caller->thread_name[strcspn(caller->thread_name, "\n")] = '\0';
    procfs_read(procfs_path(task->id, "cmdline", -1), caller->title, sizeof caller->title);
    task->named_at = task->trapped_at;
}

void tasks_note_new_image(struct task *task)
{
    task->host->is_stale = true;
    task->named_at = 0;
}

static void renew_host(struct task *task)
{
    struct host *const host = host_of(task->id);

    if (host == NULL)
        return;
    host->is_traced |= task->host->is_traced;
    host_release(task->host);
    task->host = host;
}

struct task *tasks_find_trapped(pid_t id)
{
    struct task *task = tasks_find(id);

    if (task != NULL && task_is_dead(task)) {
        /* The sweep has yet to deal with what it left. */
        HASH_DEL(tasks, task);
        task->id = -task->io_fd;
        HASH_ADD(hh, tasks, id, sizeof id, task);
        task = NULL;
    }
    if (task == NULL)
        task = task_new(id);
    if (task == NULL)
        return NULL;
    if (task->host->is_stale)
        renew_host(task);
    task->trapped_at = os_now();
    measure(task);
    if (host_serves_itself(task->host))
        task->strays[DIR_READ] = task->strays[DIR_WRITE] = (struct charge){0};
    else if (task->trapped_at >= task->named_at + RENAME_INTERVAL)
        read_names(task);
    return task;
}

void task_begin(struct task *task, const struct work *work)
{
    task->work = *work;
    task->work.state = WORK_RUNNING;
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        task->moved_before[dir] = task->counts.moved[dir];
}

bool task_take_work(struct task *task, bool is_over, struct work *work)
{
    /* The kernel adds a call's bytes as it returns. */
    if (task->work.state == WORK_RUNNING &&
        (task_is_dead(task) || is_over ||
         memcmp(task->counts.moved, task->moved_before, sizeof task->moved_before) != 0))
        measure(task);
    if (task->work.state != WORK_MEASURED)
        return false;
    *work = task->work;
    task->work.state = WORK_NONE;
    return true;
}

struct charge task_take_strays(struct task *task, enum direction dir)
{
    const struct charge strays = task->strays[dir];

    if (strays.counted < ESCAPED_AT_ONCE || task->requests != 0)
        ledger_add(job_ledger, dir, strays.counted);
    task->strays[dir] = (struct charge){0};
    return strays;
}

static void note_ring_thread(const char *name, void *unused)
{
    const pid_t id = (pid_t)text_read_number(name);
    char comm[16];

    (void)unused;
    if (tasks_find(id) != NULL ||
        procfs_read(procfs_path(id, "comm", -1), comm, sizeof comm) == 0 ||
        strncmp(comm, "iou-", strlen("iou-")) != 0)
        return;

    struct task *const task = task_new(id);

    if (task != NULL)
        task->is_kernels = true;
    if (task != NULL && is_first_supervisor)
        task->meter = (struct meter){.dirtied_ahead = 0};
}

void task_adopt_ring_work(struct task *task, bool is_submitting)
{
    struct host *const host = task->host;

    if (!is_submitting || task->trapped_at >= host->scanned_at + SCAN_INTERVAL) {
        host->scanned_at = task->trapped_at;
        os_list_directory(procfs_path(host->pid, "task", -1).text, note_ring_thread, NULL);
    }
    for (struct task *other = tasks; other != NULL; other = other->hh.next) {
        if (!other->is_kernels || other->host->pid != host->pid || task_is_dead(other))
            continue;
        measure(other);
        for (size_t dir = 0; dir < DIRECTIONS; dir++) {
            task->requests += task->requests == 0 && other->strays[dir].bytes != 0;
            add_charge(&task->strays[dir], other->strays[dir]);
            other->strays[dir] = (struct charge){0};
        }
    }
}
