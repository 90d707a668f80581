#include "call/counting.h"

#include "domain/permit.h"
#include "os/clock.h"
#include "os/log.h"
#include "process/process.h"

static THREAD_LOCAL uint64_t last_timed_at;

struct pairs route_pairs(const struct route *route)
{
    struct counters *const everyones = &process.domain.region->counters;
    struct pairs pairs = {counters_for(everyones, route->state.device, route->class_id), NULL};

    if (process.counters != everyones)
        pairs.own = counters_for(process.counters, route->state.device, route->class_id);
    return pairs;
}

void route_count(const struct route *route, const struct outcome *outcome, bool reached_disk)
{
    const struct pairs pairs = route_pairs(route);

    counters_record(pairs, route->dir, outcome);
    if (reached_disk)
        counters_add_disk_bytes(pairs, route->dir, outcome->bytes);
    else if (route->dir == DIR_WRITE)
        counters_tally(pairs, TALLY_ASYNC, outcome->bytes);
}

void route_count_wait(const struct route *route, uint64_t queue_time)
{
    if (queue_time != 0)
        counters_add_wait(route_pairs(route), route->dir, queue_time);
}

void route_time_for_target(const struct route *route, const struct outcome *outcome, bool is_flush)
{
    const uint64_t latency = outcome->queue_time + outcome->disk_time;
    counters_time_for_target(route_pairs(route), latency);
    last_timed_at = quick_now();
    permit_note_call(&process.domain, route->lane, route->class_id,
                     (struct timed_call){latency, is_flush}, last_timed_at);
}

bool route_target_awaits_thread(const struct route *route)
{
    return targets_await_caller(control_of_disk(process_control(), route->lane)->targets,
                                last_timed_at);
}

void route_cannot_time(const struct route *route)
{
    if (route_class_has(route, CLASS_HAS_TARGET))
        WARN_ONCE("a p99 target cannot time io_uring, POSIX AIO or traced calls, so the classes "
                  "below only yield to those; for io_uring, use 'option uring=deny'");
}
