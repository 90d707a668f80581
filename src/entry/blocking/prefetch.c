/* Hints that make the kernel read a range before it is needed. */
#include "cache/readahead.h"
#include "cache/strays.h"
#include "entry/blocking/blocking.h"
#include "entry/step.h"
#include "os/clock.h"
#include "process/process.h"

#include <fcntl.h>

static bool begin_on(int fd, uint64_t length, struct call *call)
{
    struct route route;

    if (!classify(fd, OP_READ, length, &route) || !route_has(&route, FD_COUNTED))
        return false;
    call_begin_committed(call, &route);
    return true;
}

int prefetch_run(const struct next_call *hint, bool is_advice)
{
    const int fd = (int)hint->words[0];
    const uint64_t length = (uint64_t)hint->words[2]; /* 0 for all that follows the offset */
    struct call call;

    if ((is_advice && ((int)hint->words[3] != POSIX_FADV_WILLNEED || hint->words[2] < 0)) ||
        fd_passes(fd) || hint->words[1] < 0 || !begin_on(fd, length, &call))
        return (int)next_call(hint);
    /* The kernel would send it all at once. Now it will find the pages there. */
    if (route_class_has(&call.route, CLASS_YIELDS) ||
        (length - 1 >= MIN_PART && route_is_paced(&call.route))) {
        const uint64_t fetched =
            step_fetch(&call, (uint64_t)hint->words[1],
                       least_given(length, readahead_longest_hint(&call.route)));

        if (fetched != 0)
            route_tally(&call.route, TALLY_INDIRECT, fetched);
    }
    call_end(&call);

    const uint64_t began = quick_now();
    const int result = (int)next_call(hint);

    if (accounting_find_strays(began) && begin_on(fd, 0, &call)) {
        strays_pay(&call);
        call_end(&call);
    }
    return result;
}

void prefetch_note_mapping(int fd)
{
    struct route route;

    if (process_is_active() && process.ledger != NULL && classify_file(fd, &route) &&
        route_has(&route, FD_COUNTED))
        ledger_note(process.ledger, ESCAPE_MAPPED);
}
