#include "call/split.h"

#include "os/clock.h"
#include "os/filter.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/resource.h>

enum {
    /* Satisfies every common disk. A request that may be misaligned is left for the kernel to
     * judge whole: its first parts might succeed where the whole would fail. */
    DIRECT_ALIGNMENT = 4096,
};

HOT bool extent_measure(struct extent *extent)
{
    /* Longer than any buffer can be, and short enough that a vector of them cannot overflow. */
    const uint64_t absurd = UINT64_C(1) << 46;

    extent->length = 0;
    for (size_t i = 0; i < extent->count; i++) {
        const struct iovec segment = extent->segments[i];

        if (segment.iov_len >= absurd || (intptr_t)segment.iov_base < 0)
            return false;
        extent->length += segment.iov_len;
    }
    if (extent->offset < SHARED_OFFSET || extent->offset > INT64_MAX - (int64_t)extent->length)
        return false;
    extent->length = min_u64(extent->length, MAX_TRANSFER);
    return true;
}

bool extent_measure_vector(struct extent *extent)
{
    return extent->count <= MAX_SEGMENTS &&
           user_can_read(extent->segments, extent->count * sizeof *extent->segments) &&
           extent_measure(extent);
}

long extent_start(const struct extent *extent, int fd)
{
    return extent->offset != SHARED_OFFSET ? extent->offset
                                           : os_syscall(SYS_lseek, fd, 0, SEEK_CUR);
}

/* All of it if the start cannot be had. */
static uint64_t length_beyond(const struct extent *extent, int fd, uint64_t position)
{
    const long offset = extent_start(extent, fd);

    return offset < 0
               ? extent->length
               : subtract_or_zero(extent->length, subtract_or_zero(position, (uint64_t)offset));
}

bool extent_appends(const struct extent *extent, const struct route *route)
{
    return route->dir == DIR_WRITE &&
           (route_has(route, FD_APPENDS) || (extent->flags & RWF_APPEND));
}

bool extent_is_in_user_space(const struct extent *extent)
{
    for (size_t i = 0; i < extent->count; i++) {
        if (!user_is_in_range(extent->segments[i].iov_base, extent->segments[i].iov_len))
            return false;
    }
    return true;
}

bool extent_passes_size_limit(const struct extent *extent, const struct route *route)
{
    const uint64_t limit =
        route->dir == DIR_WRITE ? os_resource_limit(RLIMIT_FSIZE, 0) : RLIM_INFINITY;

    return limit != RLIM_INFINITY && length_beyond(extent, route->fd, limit) != 0;
}

/* Parts are sent with other calls than the program's own, which its filter may forbid. */
static bool may_send_parts(const struct extent *extent, const struct route *route)
{
    static const long calls[][DIRECTIONS] = {
        {SYS_pread64, SYS_pwrite64}, {SYS_preadv, SYS_pwritev}, {SYS_preadv2, SYS_pwritev2}};

    return extent->flags != 0
               ? filter_allows(calls[2][route->dir], route->fd)
               : filter_allows(calls[0][route->dir], route->fd) &&
                     (extent->count <= 1 || filter_allows(calls[1][route->dir], route->fd));
}

static bool is_whole_blocks(uint64_t length, int fd)
{
    const uint32_t block = length % DIRECT_ALIGNMENT == 0 ? 1 : os_direct_alignment(fd);

    return block != 0 && length % block == 0;
}

static bool is_aligned(const struct extent *extent, int fd)
{
    if ((uint64_t)extent_start(extent, fd) % SECTOR != 0)
        return false;
    if (extent->count == 1)
        return (uintptr_t)extent->segments->iov_base % SECTOR == 0 &&
               is_whole_blocks(extent->segments->iov_len, fd);
    for (size_t i = 0; i < extent->count; i++) {
        if (extent->segments[i].iov_len % DIRECT_ALIGNMENT != 0 ||
            (uintptr_t)extent->segments[i].iov_base % DIRECT_ALIGNMENT != 0)
            return false;
    }
    return true;
}

bool split_error_fails_whole(const struct route *route, long error)
{
    return error != 0 && route_has(route, FD_DIRECT) && (route->dir == DIR_READ || error == EFAULT);
}

uint64_t split_into_chunks(const struct route *route, uint64_t size)
{
    const struct demand demand = route_demand(route, (struct ticket){0});

    return route_class_has(route, route_reaches_disk(route) ? CLASS_YIELDS : CLASS_FLOODS_YIELD)
               ? min_u64(size, control_stride(process_control(), &demand).chunk)
               : size;
}

uint64_t split_wanted_size(const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});

    return route->class_id == CLASS_BYPASS
               ? NO_SPLIT
               : control_part_size(process_control(), &demand, os_now());
}

uint64_t split_evenly(uint64_t length, uint64_t wanted)
{
    const uint64_t largest = wanted / MIN_PART * MIN_PART;

    return length <= wanted
               ? NO_SPLIT
               : divide_up(divide_up(length, divide_up(length, largest)), MIN_PART) * MIN_PART;
}

static bool rules_ask_for_parts(const struct route *route)
{
    const uint64_t size = device_at(process_scheduler(), route->lane)->config.max_request;

    return size != PART_FROM_GOAL && size != NO_SPLIT;
}

static uint64_t nanoseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

/* A write changes the file's ctime, unless it falls in the same tick as the last one. Some file
 * systems tick every two seconds, and only a local one is sure to show the change. */
static bool shows_next_write(const struct route *route, const struct stat *status)
{
    const uint64_t tick = status->st_ctim.tv_nsec != 0 ? 10 * MILLISECOND : 2 * SECOND;
    struct timespec now = {0};

    os_syscall(SYS_clock_gettime, CLOCK_REALTIME_COARSE, (long)&now);
    return route_has(route, FD_COUNTED) && nanoseconds(status->st_ctim) + tick < nanoseconds(now);
}

bool split_was_overtaken(const struct extent *extent, int fd)
{
    return extent->changed_at != 0 && nanoseconds(os_status(fd).st_ctim) != extent->changed_at;
}

uint64_t split_choose_size(struct extent *extent, const struct route *route)
{
    if (extent->length <= MIN_PART || !route_has(route, FD_DIRECT))
        return NO_SPLIT;

    const bool is_asked_for = rules_ask_for_parts(route);

    /* A write that was cut short would leave the file offset wrong for whoever shares it. */
    if ((!is_asked_for && (route->dir == DIR_WRITE || extent->is_async)) ||
        (route->dir == DIR_WRITE && extent->offset == SHARED_OFFSET))
        return NO_SPLIT;

    const uint64_t serial = split_wanted_size(route);
    const uint64_t wanted = extent->is_async ? split_into_chunks(route, serial) : serial;

    /* Any other flag asks for something of the call as a whole. What the kernel would leave of an
     * overlong vector is not a run of whole segments. */
    if (extent->length <= wanted || (extent->flags & ~RWF_HIPRI) != 0 ||
        (extent->count > 1 && extent->length == MAX_TRANSFER) || !may_send_parts(extent, route) ||
        !extent_is_in_user_space(extent))
        return NO_SPLIT;

    /* Read afresh: another process that shares the open file can change them. */
    const long flags = os_syscall(SYS_fcntl, route->fd, F_GETFL);
    struct stat status;

    if (flags < 0 || !(flags & O_DIRECT) ||
        (route->dir == DIR_WRITE && (flags & (O_APPEND | O_DSYNC))) ||
        !is_aligned(extent, route->fd) || !route_is_current(route, &status) ||
        extent_passes_size_limit(extent, route))
        return NO_SPLIT;
    /* The kernel orders nothing on a block device. */
    if (route->dir == DIR_READ && S_ISREG(status.st_mode)) {
        extent->past_eof = length_beyond(extent, route->fd, (uint64_t)status.st_size);
        extent->changed_at = is_asked_for ? 0 : nanoseconds(status.st_ctim);
    }

    /* A last part cannot span the segments past the end, and a shared offset could move the end. */
    if ((extent->changed_at != 0 && !shows_next_write(route, &status)) ||
        (extent->past_eof != 0 && (extent->count > 1 || extent->offset == SHARED_OFFSET)))
        return NO_SPLIT;
    return split_evenly(extent->length - extent->past_eof, wanted);
}

struct splitter splitter_over(const struct extent *extent)
{
    return (struct splitter){
        .segments = extent->segments, .remaining = extent->length, .past_eof = extent->past_eof};
}

bool splitter_is_at_last_part(const struct splitter *splitter, uint64_t part_size)
{
    return splitter->remaining - splitter->past_eof <= part_size;
}

struct part splitter_next(struct splitter *splitter, uint64_t part_size)
{
    const bool is_last = splitter_is_at_last_part(splitter, part_size);
    const uint64_t most = is_last ? splitter->remaining : part_size;
    struct part part = {.past_eof = is_last ? splitter->past_eof : 0};

    while (splitter->segments->iov_len == 0)
        splitter->segments++;

    const struct iovec *const first = splitter->segments;

    while (splitter->skip == 0 && part.length < most &&
           part.length + first[part.count].iov_len <= most)
        part.length += first[part.count++].iov_len;
    if (part.count > 1) {
        part.segments = first;
        splitter->segments += part.count;
    } else {
        part.count = 1;
        part.length = min_u64(most, first->iov_len - splitter->skip);
        part.chunk = (struct iovec){(char *)first->iov_base + splitter->skip, part.length};
        splitter->skip += part.length;
        if (splitter->skip == first->iov_len)
            *splitter = (struct splitter){first + 1, 0, splitter->remaining, splitter->past_eof};
    }
    splitter->remaining -= part.length;
    return part;
}

/* Takes 1/`slices` of what is left. */
static struct ticket take_slice(struct ticket *left, uint32_t slices)
{
    const struct ticket slice = {left->bytes / slices, (uint32_t)divide_up(left->ops, slices)};

    left->bytes -= slice.bytes;
    left->ops -= slice.ops;
    return slice;
}

struct demand split_off(struct demand *debt, uint32_t slices)
{
    struct demand slice = *debt;

    slice.disk = take_slice(&debt->disk, slices);
    slice.limited = take_slice(&debt->limited, slices);
    return slice;
}

struct demand split_off_slice(struct demand *debt)
{
    const uint64_t bytes = max_u64(debt->disk.bytes, debt->limited.bytes);
    const uint64_t slice_size =
        bytes > MIN_PART ? control_part_size(process_control(), debt, os_now()) : MIN_PART;

    return split_off(debt, (uint32_t)max_u64(divide_up(bytes, slice_size), 1));
}
