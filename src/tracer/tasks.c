#include "tracer/tasks.h"

#include "cache/pool.h"
#include "files/locks.h"
#include "os/log.h"
#include "os/program.h"
#include "process/process.h"

#include <errno.h>
#include <sys/sysmacros.h>
#include <unistd.h>

struct task *tasks;
struct host *hosts;
static pthread_mutex_t routes_lock = PTHREAD_MUTEX_INITIALIZER;
static struct route latest_route;

/* If the tracer ends, the job runs on. */
static void *allocate(size_t size)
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
    if (file->own_fd >= 0 && fd_find(file->own_fd) != NULL) {
        close(pool_release(fd_find(file->own_fd)));
        locks_before_close(file->own_fd, fd_find(file->own_fd), false);
        fd_forget(fd_find(file->own_fd));
    }
    if (file->own_fd >= 0)
        close(file->own_fd);
    free(file);
}

static void forget_file(struct host *host, struct open_file *file)
{
    HASH_DEL(host->files, file);
    release_file(file);
}

void host_forget_files(struct host *host, uint64_t first, uint64_t last)
{
    struct open_file *file;
    struct open_file *next;

    if (first == last) {
        HASH_FIND_INT(host->files, &(int){(int)first}, file);
        if (file != NULL)
            forget_file(host, file);
        return;
    }
    HASH_ITER(hh, host->files, file, next)
    {
        if ((uint64_t)file->fd >= first && (uint64_t)file->fd <= last)
            forget_file(host, file);
    }
}

static bool look_at(pid_t id, int fd, struct statx *status)
{
    return statx(AT_FDCWD, procfs_path(id, "fd/", fd).text, AT_STATX_DONT_SYNC,
                 STATX_TYPE | STATX_INO | STATX_SIZE, status) == 0;
}

bool file_has_size(const struct task *task, const struct open_file *file)
{
    struct statx status;

    return look_at(task->tid, file->fd, &status) && status.stx_size != 0;
}

void host_review_files(struct host *host)
{
    struct open_file *file;
    struct open_file *next;
    struct statx status;

    HASH_ITER(hh, host->files, file, next)
    {
        if (file->passes || !look_at(host->pid, file->fd, &status) || status.stx_ino != file->inode)
            forget_file(host, file);
    }
}

void task_check_access(struct task *task)
{
    if (procfs_read_link(procfs_path(task->tid, "exe", -1), (char[8]){0}, 8) || errno == ENOENT)
        return;
    WARN_ONCE("process %d has hidden its files, as a change of user does, so its I/O is no longer "
              "scheduled; give rwsched CAP_SYS_PTRACE",
              task->host->pid);
    ledger_note(process.ledger, ESCAPE_UNTRACED);
    task->is_leaving = true;
}

struct open_file *file_find(struct task *task, uint64_t number)
{
    const int fd = (int)number;
    struct open_file *file;
    struct statx status;

    HASH_FIND_INT(task->host->files, &fd, file);
    if (file != NULL || fd < 0)
        return file;
    if (!look_at(task->tid, fd, &status)) {
        if (errno == EACCES || errno == EPERM)
            task_check_access(task);
        return NULL;
    }
    file = allocate(sizeof *file);
    file->fd = fd;
    file->type = status.stx_mode & S_IFMT;
    file->device = status.stx_rdev_major != 0
                       ? makedev(status.stx_rdev_major, status.stx_rdev_minor)
                       : makedev(status.stx_dev_major, status.stx_dev_minor);
    file->inode = status.stx_ino;
    file->references = 1;
    file->own_fd = -1;
    file->passes = !S_ISREG(file->type) && !S_ISBLK(file->type);
    HASH_ADD_INT(task->host->files, fd, file);
    return file;
}

static void join_host(struct task *task, pid_t pid)
{
    HASH_FIND_INT(hosts, &pid, task->host);
    if (task->host == NULL) {
        task->host = allocate(sizeof *task->host);
        task->host->pid = pid;
        task->host->changed_at = os_now();
        HASH_ADD_INT(hosts, pid, task->host);
    }
    task->host->references++;
    task->host->tasks++;
}

static void unlist_host(struct host *host)
{
    struct host *listed;

    HASH_FIND_INT(hosts, &host->pid, listed);
    if (listed == host)
        HASH_DEL(hosts, host);
    host_forget_files(host, 0, INT_MAX);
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

void task_renew_host(struct task *task)
{
    struct host *const old = task->host;

    unlist_host(old);
    join_host(task, old->pid);
    old->tasks--;
    release_host(old);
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
    task->tid = tid;
    task->number = -1;
    join_host(task, (pid_t)procfs_status(tid, "Tgid:", 10));
    HASH_ADD_INT(tasks, tid, task);
    process.ledger->tracer = process.pid;
    return task;
}

void task_clear_legs(struct task *task)
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        release_file(task->done[dir].file);
        release_file(task->next[dir].file);
        task->done[dir] = task->next[dir] = (struct leg){0};
    }
    task->closes = false;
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

struct route host_route(const struct host *host)
{
    pthread_mutex_lock(&routes_lock);

    const struct route route = host->route.entry != NULL ? host->route : latest_route;

    pthread_mutex_unlock(&routes_lock);
    return route;
}

void host_set_route(struct host *host, const struct route *route)
{
    pthread_mutex_lock(&routes_lock);
    latest_route = *route;
    latest_route.entry = route_detached(route->state).entry;
    latest_route.fd = NO_DESCRIPTOR;
    host->route = latest_route;
    pthread_mutex_unlock(&routes_lock);
}

static void read_environment(struct host *host)
{
    size_t length;
    size_t count = 0;

    host->variables = procfs_read_all(procfs_path(host->pid, "environ", -1), &length);
    for (size_t at = 0; at < length; at += strlen(host->variables + at) + 1)
        count++;
    host->environment = allocate((count + 1) * sizeof *host->environment);
    for (size_t at = 0, i = 0; i < count; at += strlen(host->variables + at) + 1)
        host->environment[i++] = host->variables + at;
}

/* Other processes may then be waiting for a lock in that memory. A domain's does not count. */
static bool shares_memory(pid_t pid)
{
    size_t length;
    char *const maps = procfs_read_all(procfs_path(pid, "maps", -1), &length);
    bool is_found = false;

    for (char *rest = maps, *line; length != 0 && (line = strsep(&rest, "\n")) != NULL;)
        is_found |= strstr(line, " rw-s ") != NULL && strstr(line, "rwsched.") == NULL &&
                    strstr(line, "anon_inode") == NULL && strstr(line, "/[aio]") == NULL;
    free(maps);
    return is_found;
}

void host_learn(struct host *host)
{
    const struct procfs_path exe = procfs_path(host->pid, "exe", -1);
    struct program program;
    char command[PATH_MAX];

    pthread_mutex_lock(&host->lock);
    if (!host->is_known) {
        procfs_read(procfs_path(host->pid, "cmdline", -1), command, sizeof command);
        TEXT_JOIN(host->invoked_name, basename(command));
        procfs_read_name(host->pid, host->kernel_name);
        read_environment(host);
        host->loading_allowance = meter_loading_allowance(exe.text);
        host->is_go = procfs_inspect(host->pid, &program) && program.kind == PROGRAM_GO;
        host->shares_memory = process.ledger->is_attached && shares_memory(host->pid);
        host->is_known = true;
    }
    pthread_mutex_unlock(&host->lock);
}
