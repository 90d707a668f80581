#include "supervisor/open_files.h"

#include "entry/closing.h"
#include "os/clock.h"
#include "os/log.h"
#include "supervisor/procfs.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static struct open_file *files;

static int next_spare_number = -1;

void open_files_start(void)
{
    files = NULL;
}

static struct open_file *look_up(struct file_key key)
{
    struct open_file *file;

    HASH_FIND(hh, files, &key, sizeof key, file);
    return file;
}

static bool add(struct open_file *file)
{
    HASH_ADD(hh, files, key, sizeof file->key, file);
    return file->hh.tbl != NULL;
}

static struct open_file *take(struct open_file *file)
{
    if (file != NULL)
        HASH_DEL(files, file);
    return file;
}

/* A close that we did not see has left it behind. The next sweep finds it under its new number. */
static void put_aside(struct open_file *file)
{
    take(file);
    file->key.fd = next_spare_number;
    file->used_at = 0;
    next_spare_number = next_spare_number == INT_MIN ? -1 : next_spare_number - 1;
    add(file);
}

static struct open_file *file_new(struct host *host, int fd, const char *path, uint64_t identity)
{
    struct open_file *const file = calloc(1, sizeof *file);
    const int own_fd = file != NULL ? os_open(path, O_PATH, 0) : -ENOMEM;

    if (own_fd >= 0) {
        *file = (struct open_file){
            .key = {host->pid, fd}, .identity = identity, .references = 1, .own_fd = own_fd};
        if (add(file)) {
            file->host = host_hold(host);
            return file;
        }
        os_close(own_fd);
    }
    if (own_fd != -ENOENT)
        WARN_ONCE("the supervisor cannot keep a file: %s; its I/O is not scheduled",
                  strerror(own_fd < 0 ? -own_fd : ENOMEM));
    free(file);
    return NULL;
}

struct open_file *open_files_find(struct host *host, pid_t thread, int fd, int64_t *position)
{
    const struct procfs_path path = procfs_path(thread, "fd/", fd);
    struct statx status;
    char about[256];

    if (fd < 0 ||
        statx(AT_FDCWD, path.text, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO | STATX_SIZE,
              &status) != 0 ||
        !(S_ISREG(status.stx_mode) || S_ISBLK(status.stx_mode)))
        return NULL;

    const uint64_t identity = os_file_identity(
        &(struct stat){.st_mode = status.stx_mode,
                       .st_ino = status.stx_ino,
                       .st_dev = makedev(status.stx_dev_major, status.stx_dev_minor),
                       .st_rdev = makedev(status.stx_rdev_major, status.stx_rdev_minor)});
    struct open_file *file = look_up((struct file_key){host->pid, fd});

    if (file != NULL && (file->identity != identity || file->host != host)) {
        put_aside(file);
        file = NULL;
    }
    if (file == NULL)
        file = file_new(host, fd, path.text, identity);
    if (file == NULL || file->passes ||
        procfs_read(procfs_path(thread, "fdinfo/", fd), about, sizeof about) == 0)
        return NULL;

    const long flags = (long)procfs_field(about, "flags:", 8);

    *position = (int64_t)(flags & O_APPEND ? status.stx_size : procfs_field(about, "pos:", 10));
    if (atomic_exchange(&file->status_flags, flags) != flags && fd_find(file->own_fd) != NULL)
        fd_reconsider(fd_find(file->own_fd));
    file->used_at = os_now();
    file->references++;
    return file;
}

struct open_file *open_files_take(pid_t pid, int fd)
{
    return fd >= 0 ? take(look_up((struct file_key){pid, fd})) : NULL;
}

struct open_file *open_files_take_any(pid_t pid, uint64_t used_before)
{
    for (struct open_file *file = files; file != NULL; file = file->hh.next) {
        if ((pid == 0 || file->key.pid == pid) && file->used_at < used_before)
            return take(file);
    }
    return NULL;
}

void open_file_assume(const struct open_file *file, const struct caller *caller,
                      struct principal *facts)
{
    const struct host *const host = file->host;

    *facts = (struct principal){
        .file = {.fd = file->key.fd,
                 .program_names = {host->invoked_name, host->kernel_name},
                 .environment = host->environment},
        /* We always say where a write went. */
        .status_flags = file->status_flags & ~O_APPEND,
        .thread_name = caller->thread_name,
        .title = caller->title,
    };
    principal = facts;
}

/* Only where it is needed, since inotify shows it. */
static void reopen(struct open_file *file)
{
    const int fd = os_open(procfs_path(getpid(), "fd/", file->own_fd).text, O_RDONLY, 0);

    if (fd < 0) {
        WARN_ONCE("the supervisor cannot read a file of the program's: %s; its readahead and "
                  "writeback are left to the kernel",
                  strerror(-fd));
        return;
    }
    dup3(fd, file->own_fd, O_CLOEXEC);
    os_close(fd);
}

bool open_file_route(struct open_file *file, enum operation operation, uint64_t size,
                     struct route *route)
{
    if (!classify_file(file->own_fd, route)) {
        file->passes = route_has(route, FD_PASSES);
        return false;
    }
    if (!classify_call(route, operation, size))
        return false;
    if (route_has(route, FD_COUNTED) &&
        (route_is_paced(route) || route_class_has(route, CLASS_PACES_WRITEBACK)) &&
        !atomic_exchange(&file->is_reopened, true))
        reopen(file);
    return true;
}

void open_file_close(struct open_file *file)
{
    struct principal facts;

    open_file_assume(file, &(struct caller){"", ""}, &facts);
    closing_begin_one(file->own_fd);
    principal = NULL;
    os_close(file->own_fd);
}
