#include "cache/pool.h"

#include "os/reopen.h"
#include "process/process.h"

#include <limits.h>

/* What the entry of a descriptor of ours has in the place of one. */
enum {
    IS_BELOW = -2,
};

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static int open_below(int fd)
{
    char own[32];
    char path[PATH_MAX / 4] = "";

    /* By path, since the tracer's descriptor is O_PATH. */
    TEXT_JOIN(own, "/proc/self/fd/", figure_of_number((uint64_t)fd).text);
    if (os_syscall(SYS_getxattr, (long)own, (long)"user.mergerfs.fullpath", (long)path,
                   sizeof path - 1) <= 0)
        return -1;

    const int below = classify_opened(os_move_high(reopen(path)), AT_FDCWD, path);

    return below > 0 ? below : -1;
}

/* The program may have closed it, and have got the number for a file of its own. */
static bool is_still_ours(int fd)
{
    return fd > 0 && fd_find(fd) != NULL && fd_find(fd)->below == IS_BELOW;
}

bool pool_begin_below(const struct route *route, const struct call *outer, struct call *call)
{
    struct route below;
    struct fd_entry *const entry = route->entry;

    if (route_has(route, FD_IN_MEMORY) || route->fd == NO_DESCRIPTOR || process_is_vfork_child())
        return false;
    if (entry->below == 0 && atomic_compare_exchange_strong(&entry->below, &(int){0}, -1)) {
        const int fd = open_below(route->fd);

        if (fd > 0 && fd_find_or_add(fd) != NULL)
            fd_find(fd)->below = IS_BELOW;
        entry->below = fd;
    }
    if (!is_still_ours(entry->below) || !classify_file(entry->below, &below) ||
        !route_has(&below, FD_COUNTED))
        return false;
    classify_call(&below, operation_of(route->dir), 0);
    below.class_id = route->class_id;
    below.node = route->node;
    below.class_flags = route->class_flags;
    call_begin_committed(call, &below);
    call->interruptions = outer != NULL ? outer->interruptions : call->interruptions;
    return true;
}

int pool_release(struct fd_entry *entry)
{
    const int fd = entry->below > 0 ? atomic_exchange(&entry->below, 0) : -1;

    return is_still_ours(fd) ? fd : -1;
}
