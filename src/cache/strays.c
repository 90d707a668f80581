#include "cache/strays.h"

#include "cache/accounting.h"
#include "cache/chunks.h"
#include "call/counting.h"
#include "os/clock.h"
#include "os/storage.h"
#include "process/process.h"

#define REVIEW_INTERVAL SECOND

bool freeing_is_paced(const struct route *route)
{
    static THREAD_LOCAL uint16_t known_device;
    static THREAD_LOCAL uint64_t review_at;
    static THREAD_LOCAL bool discards;

    if (!route_is_paced(route))
        return false;
    if (known_device != route->state.device || quick_now() >= review_at) {
        known_device = route->state.device;
        review_at = quick_now() + REVIEW_INTERVAL;
        discards = storage_discards(catalog_device_number(process.domain.region, known_device));
    }
    return discards;
}

void freeing_wait(struct call *call)
{
    struct scheduler *const scheduler = process_scheduler();
    const uint64_t began = os_now();

    call_pin(call);
    FOR_EACH_ANCESTOR (id, scheduler, call->route.node) {
        for (uint64_t now;
             (now = os_now()) < class_limits(scheduler, id)->freed_at && !call_is_urgent(call);)
            os_sleep(
                min_u64(subtract_or_zero(class_limits(scheduler, id)->freed_at, now), WATCHDOG));
    }
    call->outcome.queue_time += os_now() - began;
}

uint64_t freeing_before(int at, const char *path, bool is_cut, off_t length, struct route *route)
{
    static THREAD_LOCAL uint64_t unpaid_freed;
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

void freeing_charge(const struct route *route, uint64_t bytes)
{
    struct scheduler *const scheduler = process_scheduler();
    /* Beside others, a class that yields frees no faster than the disk could write. */
    const struct price *const price =
        &control_of_disk(process_control(), route->lane)->estimator.price;
    uint64_t rate = route_class_has(route, CLASS_YIELDS) && chunks_have_company(route)
                        ? price_model(price).bandwidth[DIR_WRITE]
                        : UNLIMITED;

    FOR_EACH_ANCESTOR (id, scheduler, route->node) {
        struct limits *const limits = class_limits(scheduler, id);

        rate = least_given(
            rate, least_given(limits->config.rate[LIMIT_WBPS], limits->config.rate[LIMIT_BPS]));
        if (rate != UNLIMITED)
            limits->freed_at = max_u64(limits->freed_at, os_now()) + scale(bytes, SECOND, rate);
        rate = UNLIMITED;
    }
}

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
