/* Calls that work the disk without moving the program's bytes: flushes, discards and zeroing. Each
 * counts as one write operation. What a flush writes was charged when it was dirtied. */
#include "cache/disk_cache.h"
#include "cache/strays.h"
#include "cache/writeback.h"
#include "call/order.h"
#include "entry/blocking/blocking.h"
#include "entry/step.h"
#include "os/clock.h"

#include <errno.h>

static void pay_for_zeros(struct call *call, uint64_t length)
{
    call->is_committed = true;
    route_count_disk_bytes(&call->route, length);
    for (; length != 0 && !call_is_urgent(call); length -= min_u64(length, GIB))
        step_pay_for_sent(call, &(struct step){.length = min_u64(length, GIB), .may_wait = true});
}

static void count(struct call *call, enum dataless kind, uint64_t length)
{
    const bool flushes = kind < DISCARDS;
    const bool is_device = !flushes && S_ISBLK(os_status(call->route.fd).st_mode);

    route_tally(&call->route, flushes ? TALLY_FLUSH : TALLY_DISCARD, length);
    if (flushes)
        route_time_flush(&call->route, &call->outcome);
    else if (kind == WRITES_ZEROS && is_device)
        pay_for_zeros(call, length);
    else if (kind == DISCARDS && (is_device || freeing_is_paced(&call->route)))
        freeing_charge(&call->route, length);
}

int dataless_run(const struct next_call *command, enum dataless kind, uint64_t length)
{
    const int fd = (int)command->words[0];
    const bool flushes = kind < DISCARDS;
    struct route route;
    struct call call;
    int result = -1;

    if (!classify(fd, flushes ? OP_SYNC : OP_WRITE, length, &route))
        return (int)next_call(command);
    /* The kernel orders a discard after direct I/O in flight. A flush it orders only after writes
     * that extend the file, which some file systems do inside io_submit. */
    order_before_fd(fd, flushes ? USES_SIZE : CHANGES_FILE);
    call_begin(&call, &route);
    /* Pages that were dirtied through a mapping are paid for before they are written. */
    accounting_catch_up(quick_now());
    strays_pay(&call);
    call.is_committed = false;
    (flushes ? writeback_before_flush : freeing_wait)(&call);
    route_fill_demand(&route, (struct ticket){.ops = 1}, true, &call.permit.demand);
    call_acquire_permit(&call, quick_now());
    if (call_lost_descriptor(&call)) {
        errno = EBADF;
    } else {
        if (kind == FLUSHES_FILE)
            disk_cache_note_flush(&route);
        result = (int)next_call(command);
    }
    call_release(&call, 0);
    if (result == 0)
        count(&call, kind, length);
    call_end(&call);
    return result;
}
