#include "supervisor/procfs.h"

#include "os/system.h"

#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>

struct procfs_path procfs_path(pid_t id, const char *name, int number)
{
    struct procfs_path path;
    struct text text = text_over(path.text, sizeof path.text);

    text_add(&text, "/proc/");
    text_add_number(&text, (uint64_t)id);
    text_add(&text, "/");
    text_add(&text, name);
    if (number >= 0)
        text_add_number(&text, (uint64_t)number);
    return path;
}

struct procfs_path procfs_thread_path(pid_t id, const char *name)
{
    struct procfs_path path = procfs_path(id, "task/", id);
    struct text text = {path.text, sizeof path.text, strlen(path.text), false};

    text_add(&text, "/");
    text_add(&text, name);
    return path;
}

size_t procfs_read(struct procfs_path path, char *text, size_t size)
{
    const int fd = os_open(path.text, O_RDONLY, 0);
    const long result = fd >= 0 ? os_syscall(SYS_read, fd, (long)text, (long)size - 1) : 0;
    const size_t length = result > 0 ? (size_t)result : 0;

    if (fd >= 0)
        os_close(fd);
    text[length] = '\0';
    return length;
}

char *procfs_read_all(struct procfs_path path, size_t *length)
{
    for (size_t size = 64 * KIB;; size *= 8) {
        char *const text = malloc(size);
        const long result = text != NULL ? os_read_system_file(path.text, text, size) : 0;

        *length = result > 0 ? (size_t)result : 0;
        if (*length < size - 1)
            return text;
        free(text);
    }
}

uint64_t procfs_field(const char *text, const char *label, int base)
{
    const char *const found = strstr(text, label);

    return found != NULL ? strtoull(found + strlen(label), NULL, base) : 0;
}

uint64_t procfs_status(pid_t id, const char *label, int base)
{
    char text[4096];

    procfs_read(procfs_path(id, "status", -1), text, sizeof text);
    return procfs_field(text, label, base);
}

size_t procfs_copy(pid_t id, uint64_t address, void *buffer, size_t size)
{
    const struct iovec ours = {buffer, size};
    const uint64_t theirs[] = {address, size};
    const long result = os_syscall(SYS_process_vm_readv, id, (long)&ours, 1, (long)theirs, 1);

    return result > 0 ? (size_t)result : 0;
}
