/* Seeing a stopped task's I/O as the library would see its own: its files' routes, and the kernel's
 * counts. */
#include "call/split.h"
#include "files/locks.h"
#include "os/reopen.h"
#include "process/process.h"
#include "tracer/billing.h"

#include <unistd.h>

static THREAD_LOCAL char thread_name[16];
static THREAD_LOCAL char title[128];
static THREAD_LOCAL struct principal facts;

void bill_begin(struct task *task)
{
    struct host *const host = task->host;

    host_learn(host);
    thread_name[0] = title[0] = '\0';
    facts = (struct principal){
        {"", NO_DESCRIPTOR, false, {host->invoked_name, host->kernel_name}, host->environment},
        0,
        thread_name,
        title};
    principal = &facts;
    memset(task->charges, 0, sizeof task->charges);
}

void bill_begin_call(struct task *task, struct call *call, const struct route *route)
{
    call_begin_committed(call, route);
    call->interruptions = task->interruptions;
    call->may_hold_lock = task->host->shares_memory;
}

void bill_end_call(struct task *task, struct call *call)
{
    task->held_for += call->outcome.queue_time;
    call_end(call);
}

void bill_note_route(struct host *host, const struct route *route)
{
    host_set_route(host, route);
    if (!route_class_has(route, CLASS_YIELDS) || route_is_limited(route))
        host->needs_watching = true;
}

/* Advice goes through the program's own open file, which breaks no lease and needs no permission.
 * But a close of that is a flush on FUSE and NFS, and would take the program's error. */
static void examine(struct task *task, struct open_file *file)
{
    char about[512];
    struct route route;

    procfs_read(procfs_path(task->tid, "fdinfo/", file->fd), about, sizeof about);
    /* We always say where a write went. */
    facts.status_flags = file->status_flags = (long)procfs_field(about, "flags:", 8) & ~O_APPEND;
    file->own_fd = os_open(procfs_path(task->tid, "fd/", file->fd).text, O_PATH, 0);
    if (file->own_fd < 0 || !classify_file(file->own_fd, &route)) {
        file->passes = true;
        return;
    }
    if (strstr(about, "lock:") != NULL)
        locks_note(file->own_fd, LOCK_OF_PROCESS);
    if (strstr(about, "LEASE") != NULL)
        reopen_before_lock(file->own_fd);

    const int copy = route_has(&route, FD_COUNTED) ? procfs_borrow(task->host->pid, file->fd) : -1;

    if (copy >= 0 && os_fd_identity(copy) == route.entry->identity)
        dup3(copy, file->own_fd, O_CLOEXEC);
    close(copy);
}

bool bill_route(struct task *task, struct open_file *file, enum operation operation, uint64_t size,
                struct route *route)
{
    if (file == NULL)
        return false;
    facts.file.fd = file->fd;
    pthread_mutex_lock(&file->examining);
    if (file->own_fd == -1 && !file->passes)
        examine(task, file);
    pthread_mutex_unlock(&file->examining);
    facts.status_flags = file->status_flags;
    if (file->passes || !classify_file(file->own_fd, route))
        return false;
    if (route->state.plan % BY_FOREIGN_LINE >= CLASS_SLOTS) {
        procfs_read_name(task->tid, thread_name);
        procfs_read(procfs_path(task->tid, "cmdline", -1), title, sizeof title);
    }
    if (!classify_call(route, operation, size))
        return false;
    file->node = route->node;
    bill_note_route(task->host, route);
    return true;
}

uint64_t bill_position(const struct task *task, const struct open_file *file, int64_t given)
{
    const off_t position = given != SHARED_OFFSET ? given : lseek(file->own_fd, 0, SEEK_CUR);

    return position >= 0 ? (uint64_t)position : procfs_fd_field(task->tid, file->fd, "pos:", 10);
}

void bill_start_meter(struct task *task)
{
    struct io_counts counts = {0};

    procfs_read_io(procfs_thread_path(task->tid, "io"), &counts);
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        task->meter.dials[dir] = (struct dial){.counter = counts.disk[dir]};
    /* What the loader has read is no escape. */
    if (!task->has_rested && !process.ledger->is_attached)
        ledger_add(process.ledger, DIR_READ, counts.disk[DIR_READ]);
    task->major_faults =
        procfs_stat_field(procfs_thread_path(task->tid, "stat"), STAT_MAJOR_FAULTS);
    task->is_metered = true;
}

/* The kernel's own threads carry out much of what is put on a ring. */
static void add_ring_workers(struct task *task)
{
    struct host *const host = task->host;
    uint64_t totals[DIRECTIONS] = {0};
    struct io_counts counts;
    char name[16];

    FOR_EACH_NUMBER (thread, procfs_numbers(procfs_path(host->pid, "task", -1).text)) {
        procfs_read_name(thread, name);
        if (strncmp(name, "iou-sqp", strlen("iou-sqp")) == 0)
            ledger_note(process.ledger, ESCAPE_POLLED);
        if (strncmp(name, "iou-", strlen("iou-")) != 0 ||
            (process.ledger->causes & ESCAPE_POLLED) ||
            !procfs_read_io(procfs_thread_path(thread, "io"), &counts))
            continue;
        totals[DIR_READ] += counts.disk[DIR_READ];
        totals[DIR_WRITE] += counts.disk[DIR_WRITE];
    }
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        const uint64_t more =
            subtract_or_zero(totals[dir], atomic_exchange(&host->ring_counts[dir], totals[dir]));

        task->charges[dir].bytes += more;
        task->charges[dir].counted += more;
    }
}

void bill_read_meter(struct task *task)
{
    const bool has_calls[] = {task->meter.dials[DIR_READ].calls + task->requests != 0,
                              task->meter.dials[DIR_WRITE].calls + task->requests != 0};
    struct io_counts counts;

    if (!procfs_read_io(procfs_thread_path(task->tid, "io"), &counts))
        return;
    /* Calls on another file wait for that one's turn. */
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (!has_calls[dir] || task->done[dir].run.calls != 0 || task->requests != 0 ||
            task->is_ending)
            task->charges[dir] = meter_sample(&task->meter, dir, counts.disk[dir], os_now());
    }
    if (task->requests != 0)
        add_ring_workers(task);
    if (task->charges[DIR_READ].bytes != 0 && task->host->loading_allowance != 0) {
        const uint64_t faults =
            procfs_stat_field(procfs_thread_path(task->tid, "stat"), STAT_MAJOR_FAULTS);

        /* Beside a read's bytes we cannot tell which were the program's, and limits must hold. */
        if (faults != task->major_faults && !has_calls[DIR_READ])
            ledger_add(
                process.ledger, DIR_READ,
                meter_forgive_loading(&task->charges[DIR_READ], &task->host->loading_allowance));
        task->major_faults = faults;
    }
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (has_calls[dir] || task->charges[dir].counted < ESCAPED_AT_ONCE)
            ledger_add(process.ledger, dir, task->charges[dir].counted);
    }
}
