#include "supervisor/billing.h"

#include "cache/chunks.h"
#include "cache/readahead.h"
#include "cache/strays.h"
#include "cache/writeback.h"
#include "entry/step.h"
#include "entry/submission.h"
#include "process/process.h"

/* We cannot split a call, so a long read is fetched first. More might not stay in memory. */
#define LONG_READ MIB
#define LONGEST_FETCH (256 * MIB)

static bool begin(struct call *call, struct open_file *file, enum operation operation,
                  uint64_t size)
{
    struct route route;

    if (!open_file_route(file, operation, size, &route))
        return false;
    call_begin(call, &route);
    call->is_committed = true;
    return true;
}

static void prepare_read(struct call *call, int64_t offset, uint64_t size)
{
    const struct route *const route = &call->route;
    struct step step = {.length = min_u64(size, LONGEST_FETCH), .offset = offset, .may_wait = true};

    if (offset < 0 || !route_has(route, FD_COUNTED)) {
        if (!route_has(route, FD_COUNTED))
            chunks_cannot_yield(route);
    } else if (size > LONG_READ && class_is_limited(process_scheduler(), route->node, DIR_READ)) {
        step_fetch(call, (uint64_t)offset, step.length);
    } else if (readahead_applies(route, offset, size)) {
        step_before(call, &step);
        step_after(call, &step, 0);
    }
}

static void prepare_leg(const struct work *work, enum direction dir, enum call_kind kind)
{
    const struct leg *const leg = &work->legs[dir];
    const enum operation operation = kind == CALL_FLUSH ? OP_SYNC
                                     : dir == DIR_READ  ? OP_READ
                                                        : OP_WRITE;
    struct call call;
    const struct route *const route = &call.route;

    if (!begin(&call, leg->file, operation, work->size))
        return;
    if (kind == CALL_FLUSH) {
        submission_pay_flush(route);
    } else if (kind == CALL_PREFETCH) {
        if (route_is_paced(route) && route_has(route, FD_COUNTED) && leg->offset >= 0)
            step_fetch(
                &call, (uint64_t)leg->offset,
                min_u64(work->size != 0 ? work->size : NEVER, readahead_longest_hint(route)));
    } else if (route_reaches_disk(route)) {
        if (route_class_has(route, CLASS_FLOODS_YIELD))
            chunks_await(&call, min_u64(work->size, MAX_TRANSFER));
    } else if (dir == DIR_READ) {
        prepare_read(&call, leg->offset, work->size);
    }
    leg->file->held_for += call.outcome.queue_time;
    call_end(&call);
}

void billing_prepare(const struct work *work, enum call_kind kind)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        struct principal facts;

        if (work->legs[dir].file == NULL)
            continue;
        open_file_assume(work->legs[dir].file, &work->caller, &facts);
        prepare_leg(work, dir, kind);
        principal = NULL;
    }
}

/* The pages are dirty already. By paying and starting their writeback in turns, we still keep what
 * reaches the disk to the limit. */
static void pay_and_write_back(struct call *call, const struct leg *leg, struct demand *debt)
{
    const struct route *const route = &call->route;

    for (uint64_t done = 0; done < leg->moved;) {
        const uint64_t part = min_u64(leg->moved - done, split_wanted_size(route));
        struct demand slice = *debt;

        slice.disk.bytes = (uint32_t)min_u64(part, debt->disk.bytes);
        slice.limited.bytes = (uint32_t)min_u64(part, debt->limited.bytes);
        debt->disk = (struct ticket){.bytes = debt->disk.bytes - slice.disk.bytes};
        debt->limited = (struct ticket){.bytes = debt->limited.bytes - slice.limited.bytes};
        call_pay(call, slice);
        writeback_after(
            route, call,
            &(struct buffered_io){.bytes = part, .offset = leg->offset + (int64_t)done});
        done += part;
    }
}

static void settle_leg(struct call *call, const struct leg *leg)
{
    const struct route *const route = &call->route;
    const struct ticket moved = {(uint32_t)min_u64(leg->moved, MAX_TRANSFER), leg->moved != 0};
    struct charge charge = leg->charge;
    struct demand debt = route_has(route, FD_COUNTED) ? accounting_demand(route, &charge)
                                                      : route_demand(route, moved);

    if (route_class_has(route, CLASS_CHARGES_HITS) || route_has(route, FD_DIRECT))
        debt.limited = moved;
    debt = demand_as_debt(debt);
    if (writeback_applies(route) && !route_has(route, FD_DIRECT) && leg->offset >= 0 &&
        (leg->charge.bytes != 0 || leg->moved < MIN_PART))
        pay_and_write_back(call, leg, &debt);
    call_pay(call, debt);
    if (!route_reaches_disk(route))
        route_count_disk_bytes(route, leg->charge.bytes);
    /* The kernel has read ahead by itself. */
    if (route->dir == DIR_READ && !route_has(route, FD_DIRECT) && leg->charge.bytes != 0 &&
        chunks_yield(route, leg->charge.bytes))
        chunks_await(call, leg->charge.bytes);
    call->outcome.bytes = leg->moved;
    call->outcome.queue_time += atomic_exchange(&leg->file->held_for, 0);
    route_count(route, &call->outcome, route_reaches_disk(route));
    route_cannot_time(route);
}

void billing_settle(const struct work *work)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        const struct leg *const leg = &work->legs[dir];
        struct principal facts;
        struct call call;

        if (leg->file == NULL || (leg->moved == 0 && leg->charge.bytes == 0))
            continue;
        open_file_assume(leg->file, &work->caller, &facts);
        if (begin(&call, leg->file, dir == DIR_READ ? OP_READ : OP_WRITE, work->size)) {
            settle_leg(&call, leg);
            call_end(&call);
        }
        principal = NULL;
    }
}

static void settle_requests(struct call *call, const struct extras *extras, enum direction dir)
{
    const struct route *const route = &call->route;
    const uint64_t all = extras->strays[DIR_READ].bytes + extras->strays[DIR_WRITE].bytes;
    struct charge charge = extras->strays[dir];
    const uint64_t bytes = charge.bytes;

    if (bytes == 0)
        return;
    charge.disk_ops = charge.limited_ops = (uint32_t)max_u64(extras->requests * bytes / all, 1);
    call->outcome = (struct outcome){.bytes = bytes};
    classify_call(&call->route, dir == DIR_READ ? OP_READ : OP_WRITE, bytes / charge.disk_ops);
    while (charge.bytes != 0)
        call_pay(call, demand_as_debt(accounting_demand(route, &charge)));

    const bool has_reached_disk = dir == DIR_READ || route_reaches_disk(route);

    if (has_reached_disk && route_class_has(route, CLASS_FLOODS_YIELD))
        chunks_await(call, bytes);
    route_count(route, &call->outcome, true);
    route_tally(route, TALLY_AIO, bytes);
}

/* `path` opens some file or directory of the route's file system. */
static void settle_extras(const struct extras *extras, const struct route *route, const char *path)
{
    struct call call;
    (void)path;

    call_begin(&call, route);
    call.is_committed = true;
    if (extras->requests != 0) {
        settle_requests(&call, extras, DIR_READ);
        settle_requests(&call, extras, DIR_WRITE);
    } else {
        const uint64_t changes = max_u64(extras->changes, extras->strays[DIR_WRITE].bytes);

        strays_pay_charge(&call, DIR_READ, extras->strays[DIR_READ]);
        strays_pay_for_changes(&call, changes);
    }
    call_end(&call);
}

void billing_settle_extras(const struct extras *extras, struct open_file *file,
                           const struct caller *caller)
{
    struct principal facts;
    struct route route;

    open_file_assume(file, caller, &facts);
    if (open_file_route(file, OP_SYNC, 0, &route))
        settle_extras(extras, &route, NULL);
    principal = NULL;
}

void billing_settle_extras_at(const struct extras *extras, struct host *host,
                              const struct caller *caller, const char *directory, const char *name)
{
    const int fd = os_open(directory, O_PATH, 0);
    struct principal facts;
    struct route route;

    open_file_assume(&(struct open_file){.key.fd = NO_DESCRIPTOR, .host = host}, caller, &facts);

    const bool is_scheduled =
        fd >= 0 && classify_place(fd, name, &route) && classify_call(&route, OP_WRITE, 0);

    if (fd >= 0)
        os_close(fd);
    if (is_scheduled)
        settle_extras(extras, &route, directory);
    principal = NULL;
}
