#include "call/counting.h"

#include "domain/permit.h"
#include "os/clock.h"
#include "os/log.h"
#include "process/process.h"

struct route_pairs route_pairs(const struct route *route)
{
    struct counters *const everyones = &process.domain.region->counters;
    struct route_pairs pairs = {counters_for(everyones, route->state.device, route->class_id),
                                NULL};

    if (process.counters != everyones)
        pairs.own = counters_for(process.counters, route->state.device, route->class_id);
    return pairs;
}

void route_count(const struct route *route, const struct outcome *outcome, bool reached_disk)
{
    const struct route_pairs pairs = route_pairs(route);

    counters_record(pairs.everyones, route->dir, outcome);
    counters_record(pairs.own, route->dir, outcome);
    if (reached_disk) {
        counters_add_disk_bytes(pairs.everyones, route->dir, outcome->bytes);
        counters_add_disk_bytes(pairs.own, route->dir, outcome->bytes);
    } else if (route->dir == DIR_WRITE) {
        route_tally(route, TALLY_ASYNC, outcome->bytes);
    }
}

void route_count_progress(const struct route *route, struct outcome *outcome)
{
    const struct route_pairs pairs = route_pairs(route);
    struct pair_counters *const both[] = {pairs.everyones, pairs.own};

    for (size_t i = 0; i < ARRAY_LENGTH(both) && both[i] != NULL; i++) {
        both[i]->directions[route->dir].bytes += outcome->bytes;
        both[i]->tallies[TALLY_ASYNC].bytes += route->dir == DIR_WRITE ? outcome->bytes : 0;
    }
    outcome->bytes = 0;
}

void route_count_disk_bytes(const struct route *route, uint64_t bytes)
{
    const struct route_pairs pairs = route_pairs(route);

    counters_add_disk_bytes(pairs.everyones, route->dir, bytes);
    counters_add_disk_bytes(pairs.own, route->dir, bytes);
}

void route_count_wait(const struct route *route, uint64_t queue_time)
{
    const struct route_pairs pairs = route_pairs(route);

    counters_add_wait(pairs.everyones, route->dir, queue_time);
    counters_add_wait(pairs.own, route->dir, queue_time);
}

void route_count_indirect(const struct route *route, uint64_t bytes)
{
    route_count_disk_bytes(route, bytes);
    route_tally(route, TALLY_INDIRECT, bytes);
}

void route_tally(const struct route *route, enum tally_kind kind, uint64_t bytes)
{
    const struct route_pairs pairs = route_pairs(route);

    counters_tally(pairs.everyones, kind, bytes);
    counters_tally(pairs.own, kind, bytes);
}

static THREAD_LOCAL uint64_t last_timed_at;

void route_time_for_target(const struct route *route, const struct outcome *outcome, bool is_flush)
{
    const uint64_t latency = outcome->queue_time + outcome->disk_time;
    const struct route_pairs pairs = route_pairs(route);

    counters_time_for_target(pairs.everyones, latency);
    counters_time_for_target(pairs.own, latency);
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
