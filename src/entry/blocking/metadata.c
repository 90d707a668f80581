/* Calls that reach the disk without reading or writing the program's data: those on names, inodes
 * and directories. Nothing says beforehand what one will need, so it is timed, and one that was
 * slow pays for what the kernel counted (cache/strays.h). */
#include "cache/accounting.h"
#include "entry/blocking/blocking.h"

#include <errno.h>

static THREAD_LOCAL uint64_t unpaid_changes; /* bytes */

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
