#include "cache/strays.h"

#include "cache/accounting.h"
#include "cache/chunks.h"
#include "call/counting.h"

void strays_pay_charge(struct call *call, enum direction dir, struct charge charge)
{
    const struct route own = call->route;
    const struct route *const route = &call->route;
    const struct charge whole = charge;

    if (charge.bytes == 0)
        return;
    classify_call(&call->route, operation_of(dir), 0);
    route_count_disk_bytes(route, charge.bytes);
    route_tally(route, TALLY_INDIRECT, charge.bytes);
    while (charge.bytes != 0)
        call_pay(call, demand_as_debt(accounting_demand(route, &charge)));
    /* What was dirtied has not reached the disk yet. */
    if (dir == DIR_READ && chunks_yield(route, whole.bytes))
        chunks_await(call, whole.bytes);
    call->route = own;
}

void strays_pay(struct call *call)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE && accounting_has_strays(); dir++)
        strays_pay_charge(call, dir, accounting_take_strays(dir));
}

void strays_pay_for_changes(struct call *call, uint64_t bytes)
{
    /* A journal is written in long requests. */
    static THREAD_LOCAL uint64_t total;
    const uint32_t requests = (uint32_t)((total + bytes) / MIN_PART - total / MIN_PART);

    total += bytes;
    strays_pay_charge(call, DIR_WRITE, (struct charge){0, bytes, requests, requests});
    /* Another program's commit may have to write all that the journal has gathered. */
    if (requests != 0 && route_class_has(&call->route, CLASS_YIELDS))
        chunks_await_several(call, requests * MIN_PART, requests);
}
