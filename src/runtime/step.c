#include "runtime/step.h"

#include "domain/admission.h"
#include "runtime/process.h"
#include "runtime/split.h"

void step_before(struct call *call, struct step *step)
{
    if (!step->is_prepaid) {
        page_cache_before(&call->route);
        step->began = os_now();
        return;
    }

    struct demand demand = route_demand(&call->route, (struct amount){(uint32_t)step->length, 1});

    /* What cannot be split pays its limits for one part now, and for the rest once it is known how
     * much there was. */
    if (step->length > MIN_PART)
        demand.limited.bytes = (uint32_t)min_u64(step->length, split_wanted_size(&call->route));
    page_cache_forget();
    call_acquire(call, demand);
}

void step_after(struct call *call, const struct step *step, uint64_t transferred)
{
    struct demand owed;

    call->outcome.bytes += transferred;
    if (step->is_prepaid) {
        call_release(call, transferred);
        if (transferred <= call->demand.limited.bytes)
            return;
        owed = route_demand(&call->route, (struct amount){0});
        if (scheduler_is_limited(process_scheduler(), &owed))
            owed.limited.bytes = (uint32_t)(transferred - call->demand.limited.bytes);
    } else {
        const struct buffered_io io = {transferred, step->offset, os_now() - step->began};

        call->outcome.parts++;
        call->outcome.disk_time += io.duration;
        owed = page_cache_after(&call->route, &io);
        page_cache_pace(&call->route, owed.disk.bytes);
    }
    if (step->may_wait) {
        call_pay(call, owed);
    } else if (owed.disk.bytes != 0 || owed.limited.bytes != 0) {
        owed.is_arrears = true;
        domain_force(&process.domain, &owed);
    }
}

struct pair_counters *route_counters(const struct route *route)
{
    return counters_for(&process.domain.region->counters, route->state.device, route->class_id);
}

void route_count(const struct route *route, const struct outcome *outcome, bool is_prepaid)
{
    struct pair_counters *const pair = route_counters(route);

    counters_record(pair, route->dir, outcome);
    if (route->dir == DIR_WRITE && !is_prepaid)
        counters_tally(pair, TALLY_ASYNC, outcome->bytes);
}
