#include "inspect/fitness.h"

#include "files/volume.h"
#include "os/disk.h"
#include "os/disk_counters.h"
#include "os/tracing.h"

#include <errno.h>
#include <limits.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

const char *fitness_of_counters(const char *path, struct location *location)
{
    struct disk_watch watch = {0};
    struct disk_sample sample;
    char branch[PATH_MAX] = "";

    if (getxattr(path, "user.mergerfs.fullpath", branch, sizeof branch - 1) > 0)
        storage_locate_name(branch, location);
    if (location->storage == STORAGE_MEMORY)
        return "its files are in memory, so only a limit holds a job there";
    if (location->storage != STORAGE_COUNTED && major(location->disk) == 0)
        return "its file system shows no disk; give the job a limit instead, such as --bps 50M";
    return disk_counters_read(&watch, location->disk, &sample);
}

const char *fitness_of_cache(const struct location *location)
{
    volume_start(access("/proc/self", F_OK) == 0);
    if (location->storage != STORAGE_COUNTED)
        return "the file system does not show what reaches a disk; a limit holds the calls "
               "themselves";
    if (!volume_kernel_counts_io())
        return "the kernel does not count a thread's I/O; use one with CONFIG_TASK_IO_ACCOUNTING";
    if (os_syscall(SYS_fadvise64, -1) != -EBADF || os_syscall(SYS_sync_file_range, -1) != -EBADF)
        return "a seccomp filter forbids it; allow fadvise64 and sync_file_range";
    return NULL;
}

/* A tracer is no ancestor of a process that already runs, and is as one to a program that names it.
 * So a child tries us, or we try it. */
static int try_tracing(bool attaches)
{
    const pid_t parent = getpid();
    const pid_t child = fork();
    int status = 0;

    if (child == 0 && attaches)
        _exit(ptrace(PTRACE_SEIZE, parent, 0, 0) == 0 ? 0 : errno);
    if (child == 0)
        _exit(pause());

    const int error =
        child < 0 || (!attaches && ptrace(PTRACE_SEIZE, child, 0, 0) != 0) ? errno : 0;

    if (child > 0 && !attaches)
        kill(child, SIGKILL);
    waitpid(child, &status, 0);
    return attaches && child > 0 ? WEXITSTATUS(status) : error;
}

const char *fitness_of_tracing(bool attaches)
{
    static char buffer[256];
    struct text why = text_over(buffer, sizeof buffer);
    const int error = tracing_obstacle() != 0 ? tracing_obstacle() : try_tracing(attaches);

    if (error != 0)
        tracing_explain(&why, attaches ? getpid() : 0, error);
    return error != 0 ? buffer : NULL;
}

static void add_name(struct text *text, dev_t disk)
{
    char about[256];
    const char *const name = disk_read_attribute(disk, "/uevent", about, sizeof about)
                                 ? strstr(about, "DEVNAME=")
                                 : NULL;

    if (name != NULL)
        text_printf(text, "%.*s ", (int)strcspn(name + strlen("DEVNAME="), "\n"),
                    name + strlen("DEVNAME="));
    text_printf(text, "(%u:%u)", major(disk), minor(disk));
}

void fitness_name_disks(struct text *text, const struct location *location)
{
    struct disk_watch watch = {0};

    if (major(location->disk) == 0) {
        text_add(text, "none that can be seen");
        return;
    }
    disk_watch_review(&watch, location->disk);
    add_name(text, location->disk);
    for (size_t i = 0;
         i < watch.member_count && (watch.member_count > 1 || watch.members[0] != location->disk);
         i++) {
        text_add(text, i == 0 ? ", on " : ", ");
        add_name(text, watch.members[i]);
    }
    text_add(text, watch.has_write_cache ? ", with a write cache" : "");
}
