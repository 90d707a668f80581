#include "sched/pieces.h"

#include "core/yield.h"
#include "files/volume.h"
#include "os/log.h"
#include "process/process.h"
#include "sched/split.h"

#include <sys/sysmacros.h>

#define BLOCKED_SUBMISSION MILLISECOND
#define THROTTLING_MEMORY SECOND

/* Larger ones take that long to submit without being throttled. */
#define LARGEST_TIMED_PIECE (256 * KIB)

enum {
    BLOCKS_WHEN_THROTTLED = 4,
};

struct stride pieces_stride(const struct route *route)
{
    return yield_stride(device_at(process_scheduler(), route->lane));
}

static struct demand start_of(const struct route *route, uint64_t bytes, uint64_t requests)
{
    struct demand demand = route_demand(route, (struct ticket){0});

    demand.disk = (struct ticket){(uint32_t)min_u64(bytes, MAX_TRANSFER), (uint32_t)requests};
    demand.is_debt = true;
    demand.yielding = YIELD_START;
    return demand;
}

void pieces_await_several(struct call *call, uint64_t bytes, uint64_t requests)
{
    call_acquire(call, start_of(&call->route, bytes, requests));
    permit_done(&process.domain, &call->permit, (struct completion){.bytes = ALL_BYTES});
}

void pieces_await(struct call *call, uint64_t bytes)
{
    pieces_await_several(call, bytes, 1);
}

void pieces_charge(const struct route *route, uint64_t bytes)
{
    permit_charge_debt(&process.domain, start_of(route, bytes, 1));
}

void pieces_note_submission(const struct route *route, uint64_t duration)
{
    /* A bit for each of the last eight. Now and then, a thread is merely preempted. */
    static THREAD_LOCAL uint8_t blocked;

    blocked = (uint8_t)(blocked << 1 | (duration >= BLOCKED_SUBMISSION &&
                                        pieces_stride(route).piece <= LARGEST_TIMED_PIECE));
    if (__builtin_popcount(blocked) >= BLOCKS_WHEN_THROTTLED)
        device_at(process_scheduler(), route->lane)->yielder.headroom.throttled_until =
            quick_now() + THROTTLING_MEMORY;
}

void pieces_cannot_yield(const struct route *route)
{
    const dev_t number = catalog_device_number(process.domain.region, route->state.device);

    if (!route_class_has(route, CLASS_YIELDS))
        return;
    if (volume_kernel_counts_io())
        WARN_ONCE("buffered I/O on %u:%u cannot yield, since that file system shows no disk; give "
                  "the command a limit instead",
                  major(number), minor(number));
    else
        WARN_ONCE("buffered I/O cannot yield, since the kernel does not count a thread's I/O "
                  "(CONFIG_TASK_IO_ACCOUNTING); give the command a limit instead");
}

bool pieces_have_company(struct call *call)
{
    return !device_at(process_scheduler(), call->route.lane)->yielder.headroom.is_alone;
}

uint64_t pieces_rate_in_company(const struct route *route)
{
    return device_at(process_scheduler(), route->lane)->yielder.headroom.byte_rate;
}
