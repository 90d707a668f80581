#include "cache/freeing.h"

#include "cache/chunks.h"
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
