#include "sched/readahead.h"

#include "os/disk.h"
#include "os/log.h"
#include "sched/page_cache.h"
#include "sched/pieces.h"

#include <errno.h>
#include <sys/sysmacros.h>

/* Advice that returns sooner than this has sent nothing to the disk. */
#define QUICKEST_SUBMISSION (2 * MICROSECOND)

#define REVIEW_INTERVAL SECOND

enum {
    /* How far the fetching leads a reader, as a multiple of what it has read in a row. */
    LEAD_FACTOR = 3,
    PIECES_PER_HARMLESS_WINDOW = 3,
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

static void fetch(struct call *call, uint64_t offset, uint64_t length, bool yields)
{
    const bool waits = yields && !expects_hit;

    if (waits)
        pieces_await(call, length);
    expects_hit = !advise(call->route.fd, offset, length);
    if (yields && !waits && !expects_hit)
        pieces_charge(&call->route, length);
}

struct file {
    uint64_t size;
    uint64_t kernel_window; /* the most that the kernel would read ahead at once */
};

static struct file examine(int fd, uint64_t read_length)
{
    static THREAD_LOCAL dev_t known_device;
    static THREAD_LOCAL uint64_t known_readahead;
    static THREAD_LOCAL uint64_t review_at;
    struct stat status = {0};

    os_fstat(fd, &status);

    const bool is_device = S_ISBLK(status.st_mode);
    const dev_t device = is_device ? status.st_rdev : status.st_dev;

    if (device != known_device || quick_now() >= review_at) {
        known_readahead = min_u64(major(device) != 0 ? disk_readahead(device) : NEVER, GIB);
        known_device = device;
        review_at = quick_now() + REVIEW_INTERVAL;
    }
    /* POSIX_FADV_SEQUENTIAL doubles it. */
    return (struct file){is_device ? INT64_MAX : (uint64_t)status.st_size,
                         max_u64(2 * known_readahead, read_length)};
}

uint64_t readahead_file_size(int fd)
{
    return examine(fd, 0).size;
}

uint64_t readahead_longest_hint(int fd)
{
    return examine(fd, 0).kernel_window / 2;
}

void readahead_range(struct call *call, uint64_t offset, uint64_t length, bool yields)
{
    for (const uint64_t end = offset + length; offset < end && !call_is_urgent(call);) {
        const uint64_t piece = yields ? pieces_stride(&call->route).piece : 2 * MIN_PART;
        const uint64_t next = min_u64(end, offset / PAGE * PAGE + piece);

        fetch(call, offset, next - offset, yields);
        offset = next;
    }
}

static void wait_after_kernel(struct call *call, uint64_t window)
{
    const uint64_t before = last_total;

    last_total = page_cache_thread_total(DIR_READ);

    const uint64_t bytes = min_u64(subtract_or_zero(last_total, before), 2 * window);

    if (bytes != 0)
        pieces_await_several(call, bytes, divide_up(bytes, window));
}

static uint64_t whole_pages(uint64_t bytes)
{
    return divide_up(bytes, PAGE) * PAGE;
}

struct need {
    uint64_t end;
    uint64_t length; /* of the read */
    uint64_t lead;   /* to be fetched beyond its end */
    bool yields;
};

/* Returns how far it got. The reader waits for its lead too: asleep in the kernel, it could not
 * send a piece when there is room. */
static uint64_t fetch_up_to(struct call *call, uint64_t fetched, struct need need)
{
    const uint64_t wanted = whole_pages(need.end + need.lead);
    struct file file = {.size = NEVER};

    while (fetched < wanted && !call_is_urgent(call)) {
        const uint64_t piece = pieces_stride(&call->route).piece;
        const uint64_t length = min_u64(piece, wanted - fetched);

        if (fetched >= need.end && length < min_u64(piece, need.lead / 2))
            break;
        if (file.size == NEVER)
            file = examine(call->route.fd, need.length);
        if (need.lead != 0 && file.kernel_window <= PIECES_PER_HARMLESS_WINDOW * piece) {
            if (need.yields)
                wait_after_kernel(call, file.kernel_window);
            return max_u64(fetched, whole_pages(need.end + MIN_PART));
        }
        if (fetched >= file.size)
            break;
        fetch(call, fetched, min_u64(length, file.size - fetched), need.yields);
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
    const uint64_t fetched =
        fetch_up_to(call, continues ? entry->fetched_end : start / PAGE * PAGE,
                    (struct need){end, length, lead, pieces_yield(route, in_a_row)});

    entry->read_in_a_row = (uint32_t)min_u64(in_a_row, GIB);
    entry->read_end = end;
    entry->fetched_end = fetched;
    entry->read_credit = offset == SHARED_OFFSET
                             ? (uint32_t)min_u64(subtract_or_zero(fetched, end), MIN_PART / 2)
                             : 0;
}
