#include "cache/readahead.h"

#include "cache/accounting.h"
#include "cache/chunks.h"
#include "cache/dropping.h"
#include "cache/pool.h"
#include "domain/catalog.h"
#include "os/clock.h"
#include "os/log.h"
#include "process/process.h"

#include <errno.h>

/* Advice that returns sooner than this has sent nothing to the disk. */
#define QUICKEST_SUBMISSION (2 * MICROSECOND)

/* The kernel's default for a disk, which a file system with none to be seen may exceed. */
#define LEAST_HINT (128 * KIB)

enum {
    /* How far the fetching leads a reader, as a multiple of what it has read in a row. */
    LEAD_FACTOR = 3,
};

/* Nothing cheap says beforehand whether a chunk is cached, and one that is must not wait. So a
 * chunk is taken to be as the thread's last one was. */
static THREAD_LOCAL bool expects_hit;
static THREAD_LOCAL uint64_t last_total;
static THREAD_LOCAL uint64_t missed_at;
static THREAD_LOCAL uint16_t missed_device;

uint64_t readahead_longest_hint(const struct route *route)
{
    struct region *const region = process.domain.region;
    struct disk_watch *const watch = &region->watches[route->state.device % MAX_DEVICES];

    disk_watch_review(watch, catalog_device_number(region, route->state.device));
    return max_u64(watch->longest_hint, LEAST_HINT);
}

/* Returns how much the disk was asked for. */
static uint64_t advise(const struct route *route, uint64_t offset, uint64_t length)
{
    const uint64_t most = length > LEAST_HINT ? readahead_longest_hint(route) : LEAST_HINT;
    const uint64_t began = quick_now();
    const uint64_t before = last_total;

    for (uint64_t done = 0; done < length; done += most) {
        const long result = os_syscall(SYS_fadvise64, route->fd, (long)(offset + done),
                                       (long)min_u64(length - done, most), POSIX_FADV_WILLNEED);

        if (result == -ENOSYS || result == -EPERM)
            WARN_ONCE("the seccomp filter keeps readahead from yielding; allow fadvise64");
    }
    if (quick_now() < began + QUICKEST_SUBMISSION)
        return 0;
    last_total = accounting_thread_total(DIR_READ);
    if (last_total != before) {
        missed_at = began;
        missed_device = route->state.device;
    }
    return last_total - before;
}

bool readahead_is_busy(const struct route *route)
{
    return missed_at != 0 && missed_device == route->state.device &&
           quick_now() < missed_at + SECOND;
}

static void fetch(struct call *call, uint64_t offset, uint64_t length, bool yields)
{
    const struct route *const route = &call->route;
    const struct range range = {offset, offset + length};
    const struct residency found =
        dropping_applies(route) ? dropping_look(route, range) : (struct residency){0};

    if (found.cached >= length) {
        expects_hit = true;
        return;
    }

    /* A hole is not cached either, and costs the disk nothing. */
    const bool waits = yields && !expects_hit;
    const bool judges_by_count = dropping_applies(route) && !found.is_known;

    if (waits)
        chunks_await(call, length);
    if (judges_by_count)
        last_total = accounting_thread_total(DIR_READ);

    const uint64_t fetched = advise(route, offset, length);

    if (judges_by_count && fetched >= length)
        dropping_note_fetched(route, range);
    expects_hit = fetched == 0;
    if (yields && !waits && !expects_hit)
        chunks_charge(route, length);
}

uint64_t readahead_file_size(int fd)
{
    const struct stat status = os_status(fd);
    return S_ISBLK(status.st_mode) ? INT64_MAX : (uint64_t)status.st_size;
}

void readahead_range(struct call *call, uint64_t offset, uint64_t length, bool yields)
{
    for (const uint64_t end = offset + length; offset < end && !call_is_urgent(call);) {
        const uint64_t chunk = yields ? chunks_stride(&call->route).chunk : 2 * MIN_PART;
        const uint64_t next = min_u64(end, offset / PAGE * PAGE + chunk);

        fetch(call, offset, next - offset, yields);
        offset = next;
    }
}

struct need {
    uint64_t end;
    uint64_t lead; /* to be fetched beyond its end */
    bool yields;
    bool is_sequential;
};

/* Returns how far it got. The reader waits for its lead too: asleep in the kernel, it could not
 * send a chunk when there is room. */
static uint64_t fetch_up_to(struct call *call, uint64_t fetched, struct need need)
{
    /* What is cached ahead may be the kernel's own readahead, which goes on from window to window
     * until it finds the first page of one there already. So we look past two windows. */
    const uint64_t leap =
        need.is_sequential && expects_hit ? 2 * readahead_longest_hint(&call->route) : 0;
    uint64_t size = NEVER;

    for (uint64_t wanted;
         fetched <
             (wanted = PAGE * divide_up(need.end + need.lead + (expects_hit ? leap : 0), PAGE)) &&
         !call_is_urgent(call);) {
        const uint64_t chunk = chunks_stride(&call->route).chunk;
        const uint64_t length = min_u64(chunk, wanted - fetched);

        if (fetched >= need.end && length < min_u64(chunk, need.lead / 2))
            break;
        if (size == NEVER)
            size = readahead_file_size(call->route.fd);
        if (fetched >= size)
            break;
        fetch(call, fetched, min_u64(length, size - fetched), need.yields);
        fetched += length;
    }
    return fetched;
}

static void before_counted(struct call *call, int64_t offset, uint64_t length)
{
    const struct route *const route = &call->route;
    struct fd_entry *const entry = route->entry;
    const uint32_t credit = entry->read_credit;

    if (offset == SHARED_OFFSET && length <= credit) {
        atomic_store_explicit(&entry->read_credit, credit - (uint32_t)length, memory_order_relaxed);
        return;
    }

    const long found =
        offset != SHARED_OFFSET ? offset : os_syscall(SYS_lseek, route->fd, 0, SEEK_CUR);

    if (found < 0)
        return;

    const uint64_t start = (uint64_t)found;
    const uint64_t end = start + min_u64(length, MAX_TRANSFER);
    const uint64_t last_end = entry->read_end;
    const bool continues = start + MIN_PART >= last_end && start <= entry->fetched_end;
    const uint64_t in_a_row =
        continues ? min_u64(entry->read_in_a_row + subtract_or_zero(end, last_end), GIB) : length;
    const uint64_t lead = continues || start == 0
                              ? min_u64(LEAD_FACTOR * in_a_row,
                                        chunks_stride(route).window + chunks_stride(route).chunk)
                              : 0;
    const uint64_t fetched = fetch_up_to(
        call, continues ? entry->fetched_end : start / PAGE * PAGE,
        (struct need){end, lead, chunks_yield(route, in_a_row), continues && in_a_row > length});

    if (continues && dropping_applies(route))
        dropping_behind_reader(route, start);
    entry->read_in_a_row = (uint32_t)min_u64(in_a_row, GIB);
    entry->read_end = end;
    entry->fetched_end = fetched;
    entry->read_credit = offset == SHARED_OFFSET
                             ? (uint32_t)min_u64(subtract_or_zero(fetched, end), MIN_PART / 2)
                             : 0;
}

void readahead_before(struct call *call, int64_t offset, uint64_t length)
{
    struct call inner;

    if (route_has(&call->route, FD_COUNTED)) {
        before_counted(call, offset, length);
    } else if (pool_begin_below(&call->route, call, &inner)) {
        const long start = extent_start(&(struct extent){.offset = offset}, call->route.fd);

        /* The call itself is what pays for limits. */
        accounting_excuse(&inner.route, 0);
        if (start >= 0)
            before_counted(&inner, start, length);
        call->outcome.queue_time += inner.outcome.queue_time;
        call_end(&inner);
    } else {
        chunks_cannot_yield(&call->route);
    }
}
