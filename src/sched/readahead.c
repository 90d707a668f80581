#include "sched/readahead.h"

#include "os/log.h"
#include "sched/page_cache.h"
#include "sched/pieces.h"

#include <errno.h>

#define PAGE (4 * KIB)

/* Advice that returns sooner than this has sent nothing to the disk. */
#define QUICKEST_SUBMISSION (2 * MICROSECOND)

enum {
    /* How far the fetching leads a reader, as a multiple of what it has read in a row. */
    LEAD_FACTOR = 3,
};

/* Nothing cheap says beforehand whether a piece is cached, and one that is must not wait. So a
 * piece is taken to be as the thread's last one was. */
static THREAD_LOCAL bool expects_hit;
static THREAD_LOCAL uint64_t last_total;

/* Returns whether the disk was asked for anything. */
static bool advise(int fd, uint64_t offset, uint64_t length)
{
    const uint64_t began = quick_now();
    const uint64_t before = last_total;
    const long result =
        os_syscall(SYS_fadvise64, fd, (long)offset, (long)length, POSIX_FADV_WILLNEED);

    if (result == -ENOSYS || result == -EPERM)
        WARN_ONCE("the seccomp filter keeps readahead from yielding; allow fadvise64");
    if (quick_now() < began + QUICKEST_SUBMISSION)
        return false;
    last_total = page_cache_thread_total(DIR_READ);
    return last_total != before;
}

enum urge {
    UNPACED,
    MAY_WAIT,
    ONLY_IF_ROOM,
};

static bool fetch(struct call *call, uint64_t offset, uint64_t length, enum urge urge)
{
    const bool asks = urge != UNPACED && !expects_hit;

    if (asks && urge == MAY_WAIT)
        pieces_await(call, length);
    else if (asks && !pieces_try(call, length))
        return false;
    expects_hit = !advise(call->route.fd, offset, length);
    if (urge != UNPACED && !asks && !expects_hit)
        pieces_charge(&call->route, length);
    return true;
}

static uint64_t size_of_file(int fd)
{
    struct stat status = {0};

    return os_fstat(fd, &status) == 0 && S_ISBLK(status.st_mode) ? INT64_MAX
                                                                 : (uint64_t)status.st_size;
}

static uint64_t whole_pages(uint64_t bytes)
{
    return divide_up(bytes, PAGE) * PAGE;
}

/* Fetches from `fetched` up to `needed`, and on towards `needed + lead` while there is room.
 * Returns how far it got. */
static uint64_t fetch_up_to(struct call *call, uint64_t fetched, uint64_t needed, uint64_t lead,
                            bool yields)
{
    uint64_t size = NEVER;

    for (const uint64_t wanted = whole_pages(needed + lead); fetched < wanted;) {
        const uint64_t piece = pieces_stride(&call->route).piece;
        const uint64_t length = min_u64(piece, wanted - fetched);
        const enum urge urge = !yields ? UNPACED : fetched < needed ? MAY_WAIT : ONLY_IF_ROOM;

        if (fetched >= needed && length < min_u64(piece, lead / 2))
            break;
        if (size == NEVER)
            size = size_of_file(call->route.fd);
        if (fetched >= size || call_is_urgent(call) ||
            !fetch(call, fetched, min_u64(length, size - fetched), urge))
            break;
        fetched += length;
    }
    return fetched;
}

void readahead_before(struct call *call, int64_t offset, uint64_t length)
{
    const struct route *const route = &call->route;
    struct fd_entry *const entry = route->entry;
    const uint32_t credit = entry->read_credit;

    if (!route_has(route, FD_COUNTED)) {
        pieces_cannot_yield(route);
        return;
    }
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
                                        pieces_stride(route).window + pieces_stride(route).piece)
                              : 0;
    const uint64_t fetched = fetch_up_to(call, continues ? entry->fetched_end : start / PAGE * PAGE,
                                         end, lead, pieces_yield(route, in_a_row));

    entry->read_in_a_row = (uint32_t)min_u64(in_a_row, GIB);
    entry->read_end = end;
    entry->fetched_end = fetched;
    entry->read_credit = offset == SHARED_OFFSET
                             ? (uint32_t)min_u64(subtract_or_zero(fetched, end), MIN_PART / 2)
                             : 0;
}
