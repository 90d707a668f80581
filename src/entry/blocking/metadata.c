#include "entry/blocking/metadata.h"

#include "sched/gather.h"
#include "sched/page_cache.h"
#include "sched/strays.h"

#include <errno.h>

enum {
    /* We may be on a signal handler's small stack. A longer path is cut back to an ancestor. */
    DIRECTORY_SIZE = 512,
};

static THREAD_LOCAL uint64_t unpaid_changes; /* bytes */

static int open_directory(int at, const char *path, int flags)
{
    const char *const slash =
        path != NULL ? memrchr(path, '/', strnlen(path, DIRECTORY_SIZE - 1)) : NULL;
    char directory[DIRECTORY_SIZE];
    struct text text = text_over(directory, sizeof directory);

    if (slash != NULL)
        text_add_bytes(&text, path, (size_t)(slash + 1 - path));
    return (int)os_syscall(SYS_openat, at, (long)(slash != NULL ? directory : "."),
                           flags | O_DIRECTORY | O_CLOEXEC);
}

static bool find_route(int at, const char *path, struct route *route)
{
    const char *const slash = path != NULL ? strrchr(path, '/') : NULL;

    if (at >= 0 && slash == NULL)
        return classify_place(at, path, route);

    const int directory = open_directory(at, path, O_PATH);
    const bool is_scheduled =
        directory >= 0 && classify_place(directory, slash != NULL ? slash + 1 : path, route);

    if (directory >= 0)
        os_close(directory);
    return is_scheduled;
}

static void commit_journal(const struct route *route, int at, const char *path)
{
    const int fd = path != NULL ? open_directory(at, path, O_RDONLY) : at;
    const uint64_t identity = os_fd_identity(fd);

    if (fd >= 0)
        gather_write(route, fd);
    /* That takes long enough for the program to have put a file of its own at the number. */
    if (fd >= 0 && path != NULL && os_fd_identity(fd) == identity)
        os_close(fd);
}

__attribute__((noinline)) static void pay(int at, const char *path)
{
    uint64_t changes = unpaid_changes >= PAGE ? unpaid_changes : 0;
    struct route route;
    struct call call;

    unpaid_changes -= changes;
    if (process_is_vfork_child() || !find_route(at, path, &route))
        return;
    classify_call(&route, OP_WRITE, 0);
    call_begin(&call, &route);
    call.is_committed = true;

    /* A file system with no journal does count them. */
    const struct charge written = page_cache_take_strays(DIR_WRITE);

    changes = route_has(&route, FD_COUNTED | FD_ON_OVERLAY) ? max_u64(changes, written.bytes)
                                                            : written.bytes;
    strays_pay(&call);
    if (changes != 0 && strays_pay_for_changes(&call, changes))
        commit_journal(&route, at, path);
    call_end(&call);
}

void metadata_end(uint64_t began, int at, const char *path, enum call_kind kind, bool has_failed)
{
    /* After any other failure, the path may be a bad pointer. */
    if (began == 0 || !process_is_active() || (has_failed && errno != ENOENT) ||
        call_is_in_progress())
        return;
    if (kind == CALL_CHANGE && !has_failed)
        unpaid_changes += BYTES_PER_CHANGE;
    if (page_cache_find_strays(began) || unpaid_changes >= PAGE)
        pay(at, path != NULL && path[0] != '\0' ? path : NULL);
}
