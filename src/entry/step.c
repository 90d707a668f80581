#include "entry/step.h"

#include "cache/chunks.h"
#include "cache/disk_cache.h"
#include "cache/strays.h"
#include "cache/writeback.h"
#include "call/split.h"

#include <linux/magic.h>
#include <sys/resource.h>

#define LONGEST_FETCH (4 * MIB)

void step_read_ahead(struct call *call, int64_t offset, uint64_t length)
{
    const struct route *const route = &call->route;

    if (length > MIN_PART && route_is_limited(route) && length > split_wanted_size(route) &&
        route_has(route, FD_COUNTED)) {
        const long start = extent_start(&(struct extent){.offset = offset}, route->fd);

        call_pin(call);
        if (start >= 0)
            step_fetch(call, (uint64_t)start, length);
        accounting_before(route);
    } else if (readahead_applies(route, offset, length)) {
        readahead_before(call, offset, length);
    }
}

/* A long direct read may meet holes. What cannot be split pays its limits for one part now, and for
 * the rest once it is known how much there was. */
static void prepare_long(struct call *call, struct step *step)
{
    struct stat status;

    if (call->route.dir == DIR_READ && route_has(&call->route, FD_COUNTED) &&
        route_is_paced(&call->route) && os_fstat(call->route.fd, &status) == 0 &&
        (uint64_t)status.st_blocks * SECTOR < (uint64_t)status.st_size)
        step->counted_before = accounting_thread_total(DIR_READ) + 1;
    call->permit.demand.limited.bytes =
        (uint32_t)min_u64(step->length, split_wanted_size(&call->route));
}

void step_before(struct call *call, struct step *step)
{
    if (!step->is_prepaid) {
        step->began = accounting_before(&call->route);
        if (step->may_wait && step->length != 0 &&
            step_reads_ahead(&call->route, step->offset, step->length)) {
            step_read_ahead(call, step->offset, step->length);
            step->began = quick_now();
        }
        step->ended = 0;
        return;
    }

    const uint64_t now = quick_now();

    accounting_catch_up(now);
    accounting_excuse(&call->route, step->length);
    step->counted_before = 0;
    route_fill_demand(&call->route, (struct ticket){(uint32_t)step->length, 1}, true,
                      &call->permit.demand);
    if (step->length >= MIN_PART)
        prepare_long(call, step);
    call_acquire_permit(call, step->length >= MIN_PART ? quick_now() : now);
}

static void pay_debt(struct call *call, const struct step *step, struct demand owed)
{
    if (demand_is_empty(&owed))
        return;
    if (step->may_wait)
        call_pay(call, demand_as_debt(owed));
    else
        permit_charge_debt(&process.domain, demand_as_debt(owed));
}

static void after_prepaid(struct call *call, const struct step *step, uint64_t transferred)
{
    if (step->counted_before != 0)
        transferred =
            min_u64(transferred, accounting_thread_total(DIR_READ) + 1 - step->counted_before);
    call_release(call, transferred);
    if (call->route.dir == DIR_WRITE && route_class_has(&call->route, CLASS_YIELDS))
        disk_cache_after_write(call);
    if (transferred <= call->permit.demand.limited.bytes)
        return;

    struct demand owed = route_demand(&call->route, (struct ticket){0});

    owed.limited.bytes = (uint32_t)(transferred - call->permit.demand.limited.bytes);
    if (route_is_limited(&call->route))
        pay_debt(call, step, owed);
}

static bool after_buffered(struct call *call, const struct step *step, uint64_t transferred)
{
    const uint64_t ended = step->ended != 0 ? step->ended : quick_now();
    struct buffered_io io = {transferred, step->offset, subtract_or_zero(ended, step->began),
                             false};
    const struct demand owed = accounting_after(&call->route, &io);

    call->outcome.parts++;
    call->outcome.disk_time += io.duration;
    call->debt = demand_as_debt(owed);
    if (writeback_applies(&call->route))
        writeback_after(&call->route, step->may_wait ? call : NULL, &io);
    pay_debt(call, step, call->debt);
    call->debt = (struct demand){0};
    return !demand_is_empty(&owed);
}

bool step_after(struct call *call, const struct step *step, uint64_t transferred)
{
    bool was_charged = true;

    call->outcome.bytes += transferred;
    if (step->is_prepaid)
        after_prepaid(call, step, transferred);
    else
        was_charged = after_buffered(call, step, transferred);
    if (step->may_wait && accounting_has_strays())
        strays_pay(call);
    return was_charged;
}

void step_pay_for_sent(struct call *call, const struct step *step)
{
    pay_debt(call, step, route_demand(&call->route, (struct ticket){(uint32_t)step->length, 1}));
    if (step->may_wait && route_class_has(&call->route, CLASS_YIELDS))
        chunks_await(call, step->length);
}

uint64_t step_fetch(struct call *call, uint64_t offset, uint64_t length)
{
    const struct route *const route = &call->route;
    const uint64_t end = min_u64(offset + length, readahead_file_size(route->fd));
    uint64_t fetched = 0;

    call->is_committed = true;
    while (offset < end && !call_is_urgent(call)) {
        const uint64_t part =
            min_u64(min_u64(end - offset, split_wanted_size(route)), LONGEST_FETCH);
        struct buffered_io io = {.bytes = part, .offset = (int64_t)offset, .duration = NEVER};

        accounting_before(route);
        readahead_range(call, offset, part, chunks_yield(route, length));

        struct demand owed = demand_as_debt(accounting_after(route, &io));

        /* The read that follows is the call that `cached=charge` is for. */
        owed.limited = (struct ticket){owed.disk.bytes, owed.disk.bytes != 0};
        call_pay(call, owed);
        fetched += owed.disk.bytes;
        offset += part;
    }
    return fetched;
}

/* Through the page cache, the parts of a write reach the disk apart only if we pace it. */
uint64_t step_copy_part(const struct route *route, uint64_t size)
{
    return route->dir == DIR_READ || route_is_limited(route) || writeback_applies(route)
               ? split_into_chunks(route, min_u64(size, split_wanted_size(route)))
               : size;
}

/* The kernel itself copies a little at a time, and stops for a signal. But a pipe returns short
 * where a second call would block, and the size limit and overlap within one file are judged once.
 * A clone replaces bytes in one step, which a racing reader or a kill must not find half done. */
bool step_may_split_copy(pid_t copier, int from, int to, uint64_t position)
{
    const struct stat source = os_status(from);
    const struct stat target = os_status(to);
    struct rlimit limit = {0};

    os_syscall(SYS_prlimit64, copier, RLIMIT_FSIZE, 0, (long)&limit);
    return limit.rlim_cur == RLIM_INFINITY &&
           (S_ISREG(source.st_mode) || S_ISBLK(source.st_mode)) && target.st_mode != 0 &&
           !S_ISFIFO(target.st_mode) && os_file_identity(&source) != os_file_identity(&target) &&
           (position >= (uint64_t)target.st_size || os_file_system_type(to) == EXT4_SUPER_MAGIC);
}

void step_before_seek(int fd)
{
    struct fd_entry *const entry = fd_find(fd);

    if (entry != NULL) {
        readahead_before_seek(entry);
        writeback_before_seek(fd, entry);
    }
}

void step_pay_and_count(const struct route *route, const struct step *step, uint64_t transferred,
                        uint32_t interruptions)
{
    struct call call;

    call_begin(&call, route);
    call.interruptions = interruptions;
    step_after(&call, step, transferred);
    route_count(route, &call.outcome, route_reaches_disk(route));
    route_time(route, &call.outcome, route_reaches_disk(route));
    call_end(&call);
}
