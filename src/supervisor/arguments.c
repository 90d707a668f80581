#include "supervisor/arguments.h"

#include "supervisor/procfs.h"

#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#define USUAL_VECTOR (128 * KIB)

enum {
    SEGMENTS_READ = 64,
    SMALLEST_PAGE = 4096,
};

static size_t copy(const struct seccomp_notif *trap, uint64_t address, void *buffer, size_t size)
{
    return procfs_copy((pid_t)trap->pid, address, buffer, size);
}

uint64_t arguments_size(const struct seccomp_notif *trap, const struct file_call *call)
{
    struct iovec segments[SEGMENTS_READ];
    uint64_t size = 0;

    if (call->length != 0 || call->kind > CALL_WRITE)
        return call->length != 0 ? argument_at(trap, call->length) : 0;

    const size_t count = copy(trap, trap->data.args[1], segments,
                              min_u64(trap->data.args[2], SEGMENTS_READ) * sizeof *segments) /
                         sizeof *segments;

    for (size_t i = 0; i < count; i++)
        size += min_u64(segments[i].iov_len, GIB);
    return count != 0 ? size : USUAL_VECTOR;
}

int64_t arguments_offset(const struct seccomp_notif *trap, const struct file_call *call,
                         uint8_t place, int64_t position)
{
    int64_t offset = place != 0 ? (int64_t)argument_at(trap, place) : -1;

    if (call->kind != CALL_COPY)
        return offset == -1 ? position : offset;
    if (place == 0 || offset == 0)
        return position;
    return copy(trap, (uint64_t)offset, &offset, sizeof offset) == sizeof offset ? offset : -1;
}

bool arguments_path(const struct seccomp_notif *trap, int at, uint64_t address, char path[PATH_MAX])
{
    const pid_t thread = (pid_t)trap->pid;
    char name[PATH_MAX / 2] = "";
    struct text text = text_over(path, PATH_MAX);
    /* The page after the string's own may not be there. */
    const size_t first = min_u64(SMALLEST_PAGE - address % SMALLEST_PAGE, sizeof name - 1);

    if (address != 0 && copy(trap, address, name, first) == first && strlen(name) == first)
        copy(trap, address + first, name + first, sizeof name - 1 - first);
    if (name[0] == '/')
        text_add(&text, procfs_path(thread, "root", -1).text);
    else
        text_add(&text, at >= 0 ? procfs_path(thread, "fd/", at).text
                                : procfs_path(thread, "cwd", -1).text);
    text_add(&text, name[0] != '\0' ? "/" : "");
    text_add(&text, name);
    return name[0] != '\0';
}

int arguments_requested_file(const struct seccomp_notif *trap)
{
    char about[2048];
    struct iocb request;
    uint64_t first;

    if (trap->data.nr == SYS_io_submit)
        return copy(trap, trap->data.args[2], &first, sizeof first) == sizeof first &&
                       copy(trap, first, &request, sizeof request) == sizeof request
                   ? (int)request.aio_fildes
                   : -1;

    /* The kernel lists the entries that wait in a ring. */
    procfs_read(procfs_path((pid_t)trap->pid, "fdinfo/", (int)trap->data.args[0]), about,
                sizeof about);

    const char *const entry = strstr(about, ", fd:");

    return entry != NULL && !(procfs_field(entry, "flags:", 16) & IOSQE_FIXED_FILE)
               ? (int)procfs_field(entry, "fd:", 10)
               : -1;
}
