#include "tracer/tasks.h"

#include "cache/pool.h"
#include "files/locks.h"
#include "os/log.h"

#include <sys/ptrace.h>
#include <sys/sysmacros.h>
#include <unistd.h>

struct task *tasks;
struct host *hosts;
static _Atomic struct fd_state latest_file;

void *allocate(size_t size)
{
    void *const memory = calloc(1, size);

    if (memory == NULL)
        _exit(EXIT_FAILURE);
    return memory;
}

static void release_file(struct open_file *file)
{
    if (file == NULL || --file->references != 0)
        return;
    if (fd_find(file->own_fd) != NULL) {
        close(pool_release(fd_find(file->own_fd)));
        locks_before_close(file->own_fd, fd_find(file->own_fd), false);
        fd_forget(fd_find(file->own_fd));
    }
    os_close(file->own_fd);
    free(file);
}

void file_forget(struct host *host, struct open_file *file)
{
    if (file != NULL)
        HASH_DEL(host->files, file);
    release_file(file);
}

/* A new file may get an old one's inode, but not its time of birth. */
uint64_t file_look(pid_t id, int fd, struct statx *status)
{
    return statx(AT_FDCWD, procfs_path(id, "fd/", fd).text, AT_STATX_DONT_SYNC,
                 STATX_TYPE | STATX_INO | STATX_SIZE | STATX_BTIME, status) == 0
               ? (status->stx_ino * SCATTER + status->stx_btime.tv_nsec) | 1
               : 0;
}

void host_forget_files(struct host *host, bool only_closed)
{
    for (struct open_file *file = host->files, *next; file != NULL; file = next) {
        next = file->hh.next;
        if (!only_closed || file->passes ||
            file_look(host->pid, file->fd, &(struct statx){0}) != file->identity)
            file_forget(host, file);
    }
}

struct open_file *file_known(const struct host *host, int fd)
{
    struct open_file *file;

    HASH_FIND_INT(host->files, &fd, file);
    return file;
}

void task_interrupt(struct task *task)
{
    task->is_interrupted = ptrace(PTRACE_INTERRUPT, task->tid, 0, 0) == 0;
}

void task_give_up(struct task *task, const char *what, const char *way)
{
    char name[16];

    procfs_read_name(task->host->pid, name);
    if (!atomic_exchange(&task->host->was_given_up, true))
        log_line(LOG_WARN, "%s %s, so its I/O is not scheduled; %s", name, what, way);
    ledger_note(process.ledger, ESCAPE_UNTRACED);
    task->is_leaving = true;
}

void task_check_access(struct task *task)
{
    if (procfs_obstacle(task->tid) == EACCES)
        task_give_up(task, "has hidden its files, as a change of user does",
                     "give rwsched CAP_SYS_PTRACE");
}

struct open_file *file_find(struct task *task, uint64_t number)
{
    struct host *const host = task->host;
    const int fd = (int)number;
    struct open_file *file = file_known(host, fd);
    struct statx status;

    if (fd < 0 || (file != NULL && file->epoch == host->epoch))
        return file;

    const uint64_t identity = file_look(task->tid, fd, &status);

    if (file != NULL && file->identity == identity) {
        file->epoch = host->epoch;
        file->credit = 0;
        return file;
    }
    if (identity == 0 && errno != ENOENT)
        task_check_access(task);
    file_forget(host, file);
    if (identity == 0)
        return NULL;
    file = allocate(sizeof *file);
    *file = (struct open_file){fd,
                               status.stx_mode & S_IFMT,
                               status.stx_rdev_major != 0
                                   ? makedev(status.stx_rdev_major, status.stx_rdev_minor)
                                   : makedev(status.stx_dev_major, status.stx_dev_minor),
                               identity,
                               host->epoch,
                               .references = 1,
                               .own_fd = -1,
                               .passes = !S_ISREG(status.stx_mode) && !S_ISBLK(status.stx_mode)};
    HASH_ADD_INT(host->files, fd, file);
    return file;
}

static struct host *join_host(pid_t pid)
{
    struct host *host;

    HASH_FIND_INT(hosts, &pid, host);
    if (host == NULL) {
        host = allocate(sizeof *host);
        *host = (struct host){pid, .changed_at = os_now()};
        HASH_ADD_INT(hosts, pid, host);
    }
    host->references++;
    host->tasks++;
    return host;
}

/* Its ID may be another's from now on. */
static void unlist_host(struct host *host)
{
    if (!host->is_unlisted)
        HASH_DEL(hosts, host);
    host->is_unlisted = true;
    host_forget_files(host, false);
}

static void release_host(struct host *host)
{
    if (--host->references != 0)
        return;
    unlist_host(host);
    free(host->environment);
    free(host->variables);
    free(host);
}

struct task *task_find(pid_t tid)
{
    struct task *task;

    HASH_FIND_INT(tasks, &tid, task);
    return task;
}

struct task *task_for(pid_t tid)
{
    struct task *task = task_find(tid);

    if (task != NULL)
        return task;
    task = allocate(sizeof *task);
    *task = (struct task){tid, join_host((pid_t)procfs_status(tid, "Tgid:", 10)), .number = -1};
    HASH_ADD_INT(tasks, tid, task);
    process.ledger->tracer = process.pid;
    return task;
}

void task_clear_legs(struct task *task)
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        release_file(task->legs[dir].file);
        task->legs[dir] = (struct leg){0};
    }
    task->closes = false;
    task->lane = 0;
}

void task_remove(struct task *task)
{
    if (!task->is_gone) {
        task->is_gone = true;
        HASH_DEL(tasks, task);
        if ((task->host->tasks -= !task->is_ending) == 0 && (task->is_last || !task->is_ending))
            unlist_host(task->host);
    }
    if (task->duty == NULL) {
        task_clear_legs(task);
        release_host(task->host);
        free(task);
    }
}

bool host_route(const struct host *host, struct route *route)
{
    const struct fd_state own = host->latest_file;

    *route = route_detached(own.flags != 0 ? own : latest_file);
    if (route->state.flags != 0)
        classify_call(route, OP_WRITE, 0);
    return route->state.flags != 0;
}

void host_note_route(struct host *host, const struct route *route)
{
    latest_file = host->latest_file = route->state;
    if (!route_class_has(route, CLASS_YIELDS) || route_is_limited(route))
        host->needs_watching = true;
}
