/* Seeing a stopped task's I/O as the library would see its own: its files' routes, and the kernel's
 * counts.
 *
 * Advice goes through the program's own open file, which breaks no lease and needs no permission.
 * We have that only during a duty, as the kernel has it during a call. So no lock, mount or ETXTBSY
 * outlasts the program's close, whether or not we see that. */
#include "call/split.h"
#include "files/locks.h"
#include "os/reopen.h"
#include "tracer/tracer.h"

#include <argz.h>
#include <unistd.h>

static THREAD_LOCAL char thread_name[16];
static THREAD_LOCAL char title[128];
static THREAD_LOCAL struct principal facts;

static void learn(struct host *host)
{
    struct program program;
    char command[PATH_MAX];
    size_t length;

    procfs_read(procfs_path(host->pid, "cmdline", -1), command, sizeof command);
    TEXT_JOIN(host->invoked_name, basename(command));
    procfs_read_name(host->pid, host->kernel_name);
    host->variables = procfs_read_all(procfs_path(host->pid, "environ", -1), &length);
    length += length != 0 && host->variables[length - 1] != '\0';
    host->environment = allocate((argz_count(host->variables, length) + 1) * sizeof(char *));
    argz_extract(host->variables, length, host->environment);
    host->loading_allowance = meter_loading_allowance(procfs_path(host->pid, "exe", -1).text);
    host->is_go = procfs_inspect(host->pid, &program) && program.kind == PROGRAM_GO;
    host->shares_memory = process.ledger->is_attached && procfs_shares_memory(host->pid);
}

static void examine(struct task *task, struct open_file *file)
{
    char about[512];

    procfs_read(procfs_path(task->tid, "fdinfo/", file->fd), about, sizeof about);
    /* We always say where a write went. */
    file->status_flags = (long)procfs_field(about, "flags:", 8) & ~O_APPEND;
    if (strstr(about, "lock:") != NULL)
        locks_note(file->own_fd, LOCK_OF_PROCESS);
    if (strstr(about, "LEASE") != NULL)
        reopen_before_lock(file->own_fd);
}

static bool classify_as_theirs(struct open_file *file, struct route *route)
{
    facts.file.fd = file->fd;
    facts.status_flags = file->status_flags;
    return !file->passes && classify_file(file->own_fd, route);
}

/* On FUSE and NFS we keep to O_PATH: a close is a flush, and would take the program's error. */
static void borrow(struct task *task, struct open_file *file)
{
    const int path = os_open(procfs_path(task->tid, "fd/", file->fd).text, O_PATH, 0);
    struct route route;

    if (file->own_fd >= 0)
        dup3(path, file->own_fd, O_CLOEXEC);
    else if ((file->own_fd = dup(path)) >= 0)
        examine(task, file);

    const bool is_scheduled = classify_as_theirs(file, &route);
    const bool is_safe = is_scheduled && route_has(&route, FD_COUNTED) &&
                         os_fd_identity(path) == route.entry->identity;
    const int copy = is_safe ? procfs_borrow(task->host->pid, file->fd) : -1;

    file->passes = !is_scheduled;
    if (is_safe && os_fd_identity(copy) == route.entry->identity)
        dup3(copy, file->own_fd, O_CLOEXEC);
    os_close(copy);
    os_close(path);
}

/* Its number is kept, since what the library knows of a file goes by that. */
static void use_files(struct task *task, bool begins)
{
    for (const struct leg *leg = task->legs; leg < task->legs + DIRECTIONS; leg++) {
        if (leg->file == NULL)
            continue;
        pthread_mutex_lock(&leg->file->lock);
        if (begins && leg->file->users++ == 0)
            borrow(task, leg->file);
        if (!begins && --leg->file->users == 0)
            dup3(STDIN_FILENO, leg->file->own_fd, O_CLOEXEC);
        pthread_mutex_unlock(&leg->file->lock);
    }
}

void bill_run(struct task *task)
{
    struct host *const host = task->host;

    pthread_mutex_lock(&host->lock);
    if (host->environment == NULL)
        learn(host);
    pthread_mutex_unlock(&host->lock);
    thread_name[0] = title[0] = '\0';
    facts = (struct principal){
        {"", NO_DESCRIPTOR, false, {host->invoked_name, host->kernel_name}, host->environment},
        0,
        thread_name,
        title};
    principal = &facts;
    use_files(task, true);
    task->duty(task);
    use_files(task, false);
}

bool bill_route(struct task *task, enum direction dir, enum operation operation, uint64_t size,
                struct route *route)
{
    struct open_file *const file = task->legs[dir].file;

    if (file == NULL || !classify_as_theirs(file, route))
        return false;
    if (route->state.plan % BY_FOREIGN_LINE >= CLASS_SLOTS) {
        procfs_read_name(task->tid, thread_name);
        procfs_read(procfs_path(task->tid, "cmdline", -1), title, sizeof title);
    }
    if (!classify_call(route, operation, size))
        return false;
    file->node = route->node;
    host_note_route(task->host, route);
    return true;
}

uint64_t bill_position(const struct task *task, enum direction dir, int64_t given)
{
    const struct open_file *const file = task->legs[dir].file;
    const off_t position = given != SHARED_OFFSET ? given : lseek(file->own_fd, 0, SEEK_CUR);

    return position >= 0 ? (uint64_t)position : procfs_fd_field(task->tid, file->fd, "pos:", 10);
}

bool bill_path(const struct task *task, int at, uint64_t address, char path[PATH_MAX])
{
    char name[PATH_MAX / 2] = "";
    /* The page after the string's own may not be there. */
    const size_t first = min_u64(PAGE - address % PAGE, sizeof name - 1);

    if (procfs_copy(task->tid, address, name, first) == first && strlen(name) == first)
        procfs_copy(task->tid, address + first, name + first, sizeof name - 1 - first);

    const struct procfs_path start = name[0] == '/'
                                         ? procfs_path(task->tid, "root", -1)
                                         : procfs_path(task->tid, at >= 0 ? "fd/" : "cwd", at);

    text_join(path, PATH_MAX, start.text, name[0] != '\0' && name[0] != '/' ? "/" : "", name, NULL);
    return name[0] != '\0';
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

    memset(task->charges, 0, sizeof task->charges);
    if (!procfs_read_io(procfs_thread_path(task->tid, "io"), &counts))
        return;
    /* Calls on another file wait for that one's turn. */
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (!has_calls[dir] || task->legs[dir].run.calls != 0 || task->requests != 0 ||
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
