#include "call/order.h"

#include "process/process.h"

#include <fcntl.h>

static void send_before(const struct file_access *access)
{
    if ((access->kind == ACCESS_COPY_UP || holders_may_hold(access->identity)) &&
        !process_is_vfork_child())
        holder->before_access(access);
}

static void order_by_identity(uint64_t identity, enum file_use use)
{
    static const enum access_kind kinds[] = {
        [USES_SIZE] = ACCESS_READ,
        [USES_CONTENTS] = ACCESS_READ,
        [EXTENDS_FILE] = ACCESS_WRITE,
        [CHANGES_FILE] = ACCESS_WRITE,
        [OPENS_FOR_WRITING] = ACCESS_COPY_UP,
    };

    send_before(&(struct file_access){kinds[use], identity,
                                      use == USES_SIZE || use == EXTENDS_FILE ? END_OF_FILE : 0,
                                      END_OF_FILE, NULL, 0});
}

void order_before_fd(int fd, enum file_use use)
{
    if (holders_hold_anything() && !fd_passes(fd))
        order_by_identity(os_fd_identity(fd), use);
}

void order_before_path(int directory_fd, const char *path, int flags, enum file_use use)
{
    struct stat status;

    if (path == NULL)
        order_before_fd(directory_fd, use);
    else if (holders_hold_anything() &&
             os_stat_at(directory_fd, path, &status,
                        flags & (AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH)) == 0)
        order_by_identity(os_file_identity(&status), use);
}

void order_before_fopen(const char *path, const char *mode)
{
    if (path != NULL && (mode[0] != 'r' || strchr(mode, '+') != NULL))
        order_before_path(AT_FDCWD, path, 0, mode[0] == 'w' ? CHANGES_FILE : OPENS_FOR_WRITING);
}

void order_before_transfer(const struct route *route, const struct extent *extent,
                           const void *own_context)
{
    const uint64_t identity = route->entry->identity;
    const bool writes = route->dir == DIR_WRITE;

    if (!holders_may_hold(identity))
        return;

    const long start = extent_start(extent, route->fd);

    if (start < 0 || extent_appends(extent, route))
        order_by_identity(identity, writes ? CHANGES_FILE : USES_CONTENTS);
    else
        send_before(&(struct file_access){writes ? ACCESS_WRITE : ACCESS_READ, identity,
                                          (uint64_t)start, (uint64_t)start + extent->length,
                                          own_context, route_key(route)});
}

void order_before_any_transfer(const struct route *route)
{
    if (holders_hold_anything())
        order_by_identity(route->entry->identity,
                          route->dir == DIR_WRITE ? CHANGES_FILE : USES_CONTENTS);
}
