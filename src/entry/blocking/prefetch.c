#include "entry/blocking/prefetch.h"

#include "cache/chunks.h"
#include "cache/readahead.h"
#include "cache/strays.h"
#include "entry/step.h"
#include "os/clock.h"
#include "process/process.h"

static bool begin_on(int fd, uint64_t length, struct call *call)
{
    struct route route;

    if (!classify(fd, OP_READ, length, &route) || !route_has(&route, FD_COUNTED))
        return false;
    call_begin_committed(call, &route);
    return true;
}

uint64_t prefetch_begin(int fd, int64_t offset, uint64_t length)
{
    struct call call;

    if (fd_passes(fd) || offset < 0 || !begin_on(fd, length, &call))
        return 0;
    /* The kernel would send it all at once. Now it will find the pages there. */
    if (route_class_has(&call.route, CLASS_YIELDS) ||
        (length - 1 >= MIN_PART && route_is_paced(&call.route))) {
        const uint64_t fetched =
            step_fetch(&call, (uint64_t)offset,
                       min_u64(length != 0 ? length : NEVER, readahead_longest_hint(&call.route)));

        if (fetched != 0)
            route_tally(&call.route, TALLY_INDIRECT, fetched);
    }
    call_end(&call);
    return quick_now();
}

void prefetch_end(int fd, uint64_t began)
{
    struct call call;

    if (began != 0 && accounting_find_strays(began) && begin_on(fd, 0, &call)) {
        strays_pay(&call);
        call_end(&call);
    }
}

void prefetch_note_mapping(int fd)
{
    struct route route;

    if (process_is_active() && process.ledger != NULL && classify_file(fd, &route) &&
        route_has(&route, FD_COUNTED))
        ledger_note(process.ledger, ESCAPE_MAPPED);
}
