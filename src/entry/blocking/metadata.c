/* Calls that reach the disk without reading or writing the program's data: those on names, inodes
 * and directories. Nothing says beforehand what one will need, so it is timed, and one that was
 * slow pays for what the kernel counted (cache/strays.h). */
#include "cache/accounting.h"
#include "entry/blocking/blocking.h"

#include <errno.h>

static THREAD_LOCAL uint64_t unpaid_changes; /* bytes */
static THREAD_LOCAL uint64_t unpaid_freed;

__attribute__((noinline)) static void pay(int at, const char *path)
{
    uint64_t changes = unpaid_changes >= PAGE ? unpaid_changes : 0;
    struct route route;
    struct call call;

    unpaid_changes -= changes;
    if (process_is_vfork_child() || !classify_path(at, path, &route))
        return;
    classify_call(&route, OP_WRITE, 0);
    call_begin_committed(&call, &route);

    /* A file system with no journal does count them. */
    const struct charge written = accounting_take_strays(DIR_WRITE);

    changes = route_has(&route, FD_COUNTED | FD_ON_OVERLAY) ? max_u64(changes, written.bytes)
                                                            : written.bytes;
    strays_pay(&call);
    if (changes != 0)
        strays_pay_for_changes(&call, changes);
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
    if (accounting_find_strays(began) || unpaid_changes >= PAGE)
        pay(at, path != NULL && path[0] != '\0' ? path : NULL);
}

uint64_t metadata_before_freeing(int at, const char *path, bool is_cut, off_t length,
                                 struct route *route)
{
    struct stat status;
    struct call call;

    if (!process_is_active() || call_is_in_progress() ||
        (path != NULL ? os_stat_at(at, path, &status, is_cut ? 0 : AT_SYMLINK_NOFOLLOW)
                      : os_fstat(at, &status)) != 0 ||
        !S_ISREG(status.st_mode) || (!is_cut && status.st_nlink > 1))
        return 0;
    unpaid_freed += min_u64((uint64_t)status.st_blocks * SECTOR,
                            subtract_or_zero((uint64_t)status.st_size, (uint64_t)length));

    /* Finding the route costs more than a small file's removal. */
    const uint64_t bytes = unpaid_freed >= MIB ? unpaid_freed : 0;

    unpaid_freed -= bytes;
    if (bytes == 0 || process_is_vfork_child() || !classify_path(at, path, route) ||
        !classify_call(route, OP_WRITE, 0) || !freeing_is_paced(route))
        return 0;
    call_begin(&call, route);
    freeing_wait(&call);
    call_end(&call);
    return bytes;
}
