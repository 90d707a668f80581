#include "cache/chunks.h"

#include "cache/meter.h"
#include "call/split.h"
#include "files/volume.h"
#include "os/log.h"
#include "process/process.h"

#include <sys/sysmacros.h>

struct stride chunks_stride(const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});

    return control_stride(process_control(), &demand);
}

static struct demand start_of(const struct route *route, uint64_t bytes, uint64_t requests)
{
    struct demand demand = route_demand(route, (struct ticket){0});

    demand.disk = (struct ticket){(uint32_t)min_u64(bytes, MAX_TRANSFER), (uint32_t)requests};
    demand.is_debt = true;
    demand.yielding = YIELD_START;
    return demand;
}

void chunks_await_several(struct call *call, uint64_t bytes, uint64_t requests)
{
    call_acquire(call, start_of(&call->route, bytes, requests));
    permit_done(&process.domain, &call->permit, (struct completion){.bytes = ALL_BYTES});
}

void chunks_await(struct call *call, uint64_t bytes)
{
    chunks_await_several(call, bytes, 1);
}

void chunks_charge(const struct route *route, uint64_t bytes)
{
    permit_charge_debt(&process.domain, start_of(route, bytes, 1));
}

void chunks_cannot_yield(const struct route *route)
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

void chunks_note_flush(const struct route *route, uint64_t latency)
{
    const struct demand demand = start_of(route, PAGE, 1);

    permit_note_own_flush(&process.domain, &demand, latency);
}

bool chunks_have_company(const struct route *route)
{
    const struct demand demand = start_of(route, PAGE, 1);

    return permit_has_company(&process.domain, &demand);
}
