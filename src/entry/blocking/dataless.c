#include "entry/blocking/dataless.h"

#include "cache/disk_cache.h"
#include "cache/freeing.h"
#include "cache/strays.h"
#include "cache/writeback.h"
#include "call/order.h"
#include "entry/step.h"
#include "os/clock.h"

#include <errno.h>

bool dataless_begin(struct dataless *dataless, int fd, enum tally_kind kind, uint64_t length)
{
    struct route route;

    dataless->kind = kind;
    dataless->length = length;
    dataless->is_scheduled = classify(fd, kind == TALLY_FLUSH ? OP_SYNC : OP_WRITE, length, &route);
    if (!dataless->is_scheduled)
        return true;

    /* The kernel orders a discard after direct I/O in flight. A flush it orders only after writes
     * that extend the file, which some file systems do inside io_submit. */
    order_before_fd(fd, kind == TALLY_DISCARD ? CHANGES_FILE : USES_SIZE);
    call_begin(&dataless->call, &route);
    /* Pages that were dirtied through a mapping are paid for before they are written. */
    accounting_catch_up(quick_now());
    strays_pay(&dataless->call);
    dataless->call.is_committed = false;
    dataless->writes_zeros = false;
    if (kind == TALLY_FLUSH)
        writeback_before_flush(&dataless->call);
    else
        freeing_wait(&dataless->call);
    call_acquire(&dataless->call, route_disk_demand(&route, (struct ticket){.ops = 1}));
    if (call_lost_descriptor(&dataless->call)) {
        errno = EBADF;
        return false;
    }
    if (kind == TALLY_FLUSH)
        disk_cache_note_flush(&route);
    return true;
}

static bool is_block_device(int fd)
{
    struct stat status;

    return os_fstat(fd, &status) == 0 && S_ISBLK(status.st_mode);
}

static void pay_for_zeros(struct dataless *dataless)
{
    struct call *const call = &dataless->call;

    if (!is_block_device(call->route.fd))
        return;
    call->is_committed = true;
    route_count_disk_bytes(&call->route, dataless->length);
    for (uint64_t left = dataless->length; left != 0 && !call_is_urgent(call);) {
        const struct step step = {.length = min_u64(left, GIB), .may_wait = true};

        step_pay_for_sent(call, &step);
        left -= step.length;
    }
}

int dataless_end(struct dataless *dataless, int result)
{
    if (!dataless->is_scheduled)
        return result;
    call_release(&dataless->call, 0);
    if (result == 0)
        route_tally(&dataless->call.route, dataless->kind, dataless->length);
    if (result == 0 && dataless->kind == TALLY_FLUSH)
        route_time_flush(&dataless->call.route, &dataless->call.outcome);
    if (result == 0 && dataless->writes_zeros)
        pay_for_zeros(dataless);
    else if (result == 0 && dataless->kind == TALLY_DISCARD &&
             (is_block_device(dataless->call.route.fd) || freeing_is_paced(&dataless->call.route)))
        freeing_charge(&dataless->call.route, dataless->length);
    call_end(&dataless->call);
    return result;
}
