#include "cache/writeback.h"

#include "cache/chunks.h"
#include "cache/dirty_runs.h"
#include "cache/disk_cache.h"
#include "cache/dropping.h"
#include "cache/pool.h"
#include "cache/readahead.h"
#include "cache/scratch.h"
#include "call/counting.h"
#include "call/split.h"
#include "files/locks.h"
#include "os/clock.h"
#include "os/disk.h"
#include "os/log.h"
#include "os/reopen.h"
#include "process/process.h"

#include <errno.h>
#include <limits.h>
#include <sys/sysmacros.h>

/* For a class that does not yield. */
#define BATCH (256 * KIB)

/* So much is in the page cache meanwhile. */
#define LONGEST_TURN (16 * MIB)

/* In a file up to this size, scattered writes soon touch, and cannot pile up beyond it. */
#define DENSE_FILE (64 * MIB)

enum {
    /* The search for dirty pages takes at most this part of a thread's time. */
    SEARCH_TIME_PART = 32,
    /* A thread that also reads from the disk sends so many at a turn, since each turn may cost a
     * seek. */
    CHUNKS_PER_TURN = 64,
};

/* sync_file_range acts on an overlay's own inode, which has no pages. The advice reaches the file
 * below. It also drops pages that are clean, which is why the range must be exact. */
static void start(const struct route *route, struct range range)
{
    const long offset = (long)range.start;
    const long length = (long)range_length(range);
    const long result =
        route_has(route, FD_ON_OVERLAY)
            ? os_syscall(SYS_fadvise64, route->fd, offset, length, POSIX_FADV_DONTNEED)
            : os_syscall(SYS_sync_file_range, route->fd, offset, length, SYNC_FILE_RANGE_WRITE);

    if (result == -ENOSYS || result == -EPERM)
        WARN_ONCE("the seccomp filter keeps writeback from being paced; allow sync_file_range and "
                  "fadvise64");
}

/* A loop device may end our writes in the page cache of its file, where they would pile up anew.
 * Kept apart, for the sake of its frame. */
__attribute__((noinline)) static void start_below(dev_t loop)
{
    char path[PATH_MAX / 4];

    /* A lock on the file may have been taken before an exec. */
    if (locks_are_held() || !disk_loop_file(loop, path, sizeof path))
        return;

    const int fd = reopen(path);

    if (fd >= 0)
        os_syscall(SYS_sync_file_range, fd, 0, 0, SYNC_FILE_RANGE_WRITE);
    else if (!os_can_access(path, R_OK))
        WARN_ONCE("writes to %u:%u cannot yield, since they end in the page cache of %.200s, which "
                  "this user cannot read; use losetup --direct-io",
                  major(loop), minor(loop), path);
    reopen_close(fd);
}

static bool yields(const struct route *route)
{
    return chunks_yield(route, route->entry->unflushed);
}

/* A long write makes a large folio, which goes to the disk whole. Returns how much went with a
 * chunk that was just started. */
static uint64_t measure_sent(const struct route *route, struct range chunk, uint64_t end)
{
    const uint64_t rest = min_u64(end - chunk.end, LARGEST_FOLIO);

    if (rest < MIN_PART)
        return range_length(chunk);

    const struct residency left =
        residency_of(route->fd, (struct range){chunk.end, chunk.end + rest});

    return range_length(chunk) + (left.is_known && left.cached >= rest
                                      ? subtract_or_zero(rest, left.dirty) / MIN_PART * MIN_PART
                                      : 0);
}

/* The next folio is likely to be as large as the last, and must wait for as much room. */
static THREAD_LOCAL uint64_t last_sent;

/* Returns where what went with the chunk ends. */
static uint64_t charge_folio(const struct route *route, struct range chunk, uint64_t end)
{
    const uint64_t sent = measure_sent(route, chunk, end);
    const uint64_t awaited = max_u64(range_length(chunk), last_sent);

    if (sent > awaited)
        chunks_charge(route, sent - awaited);
    last_sent = sent > range_length(chunk) ? sent : 0;
    return chunk.start + sent;
}

static void send(const struct route *route, struct call *call, struct range range)
{
    const struct disk_watch *const watch =
        &process.domain.region->watches[route->state.device % MAX_DEVICES];

    while (range_length(range) != 0) {
        struct range chunk = range;

        if (call != NULL && !call_is_urgent(call)) {
            const uint64_t size = yields(route) ? chunks_stride(route).chunk : 2 * BATCH;

            chunk.end = min_u64(range.end, range.start / PAGE * PAGE + size);
            call_pay_instalment(call, range_length(chunk));
            if (yields(route))
                chunks_await(call,
                             min_u64(max_u64(range_length(chunk), last_sent), range_length(range)));
        } else if (yields(route)) {
            chunks_charge(route, range_length(chunk));
        }

        start(route, chunk);
        if (yields(route))
            chunk.end = charge_folio(route, chunk, range.end);
        if (dropping_applies(route)) {
            dropping_note_sent(route, chunk);
            dropping_behind_writer(route, chunk.start);
        }
        if (yields(route) && watch->loop != 0)
            start_below(watch->loop);
        if (call != NULL && yields(route))
            disk_cache_after_write(call);
        range.start = chunk.end;
    }
}

/* A limit alone must not turn what the kernel would have merged into many small requests. */
static bool is_left_to_merge(const struct route *route, struct range range)
{
    struct stat status;

    return range_length(range) != 0 && range_length(range) < BATCH - MIN_PART &&
           !route_class_has(route, CLASS_FLOODS_YIELD) && os_fstat(route->fd, &status) == 0 &&
           S_ISREG(status.st_mode) && (uint64_t)status.st_size <= DENSE_FILE;
}

static void add(const struct route *route, struct call *call, struct range range)
{
    const enum sparing sparing = range_length(range) != 0 ? scratch_spares(route) : SPARED;

    if (sparing == SPARED)
        return;
    if (sparing == SPARED_UNTIL_NOW)
        range.start = 0;
    route->entry->has_runs = true;
    /* The last turn's pages are not to wait for the next. */
    if (range.start / MIB != range.end / MIB && dropping_applies(route))
        dropping_behind_writer(route, range.start);

    const uint64_t chunk = yields(route) ? chunks_stride(route).chunk : BATCH;
    const uint64_t turn = readahead_is_busy(route)
                              ? min_u64(CHUNKS_PER_TURN * chunk,
                                        max_u64(chunk, ledger_room(process.ledger, LONGEST_TURN)))
                              : chunk;
    const struct range due = dirty_runs_add(route->fd, range, turn);

    if (!is_left_to_merge(route, due))
        send(route, call, due);
}

/* Where writes at the file offset went is asked only now and then, since that is a system call. */
static struct range place(int fd, struct fd_entry *entry)
{
    const uint32_t length = entry->unplaced != 0 ? atomic_exchange(&entry->unplaced, 0) : 0;
    const long end = length != 0 ? os_syscall(SYS_lseek, fd, 0, SEEK_CUR) : 0;

    return end > 0 ? (struct range){subtract_or_zero((uint64_t)end, length), (uint64_t)end}
                   : (struct range){0};
}

static struct range range_of(const struct route *route, const struct buffered_io *io)
{
    const uint64_t end = route_has(route, FD_APPENDS) ? (uint64_t)os_status(route->fd).st_size
                                                      : (uint64_t)io->offset + io->bytes;

    return (struct range){subtract_or_zero(end, io->bytes), end};
}

static void after_counted(const struct route *route, struct call *call,
                          const struct buffered_io *io)
{
    struct fd_entry *const entry = route->entry;
    const uint32_t bytes = (uint32_t)min_u64(io->bytes, MAX_TRANSFER);

    if (bytes == 0 || (io->dirtied_nothing && io->offset != SHARED_OFFSET))
        return;
    if (call != NULL)
        call->is_committed = true;
    if (entry->unflushed < GIB)
        entry->unflushed += (uint32_t)min_u64(bytes, GIB);
    if (io->offset != SHARED_OFFSET) {
        add(route, call, range_of(route, io));
    } else if (atomic_fetch_add(&entry->unplaced, bytes) + bytes >= MIN_PART / 2) {
        struct range range = place(route->fd, entry);

        if (io->dirtied_nothing)
            range.end = subtract_or_zero(range.end, bytes);
        add(route, call, range);
    }
}

void writeback_after(const struct route *route, struct call *call, const struct buffered_io *io)
{
    struct call inner;

    if (route_has(route, FD_COUNTED)) {
        after_counted(route, call, io);
    } else if (call != NULL && pool_begin_below(route, call, &inner)) {
        const long end = io->offset != SHARED_OFFSET
                             ? io->offset + (long)io->bytes
                             : os_syscall(SYS_lseek, route->fd, 0, SEEK_CUR);

        after_counted(&inner.route, &inner,
                      &(struct buffered_io){.bytes = io->bytes, .offset = end - (long)io->bytes});
        call->outcome.queue_time += inner.outcome.queue_time;
        call_end(&inner);
    } else if (call != NULL) {
        chunks_cannot_yield(route);
    }
}

void writeback_after_quick(const struct route *route, const struct buffered_io *io,
                           uint32_t interruptions)
{
    struct call call;

    /* Only what may yield ever waits here. */
    if (!chunks_yield(route, FLOOD_THRESHOLD)) {
        writeback_after(route, NULL, io);
        return;
    }
    call_begin(&call, route);
    call.interruptions = interruptions;
    writeback_after(route, &call, io);
    route_count_wait(route, call.outcome.queue_time);
    call_end(&call);
}

static bool has_dirtied(const struct fd_entry *entry)
{
    return entry->has_runs || entry->unplaced != 0;
}

static void empty_runs(struct call *call, bool sends)
{
    const struct route *const route = &call->route;

    add(route, call, place(route->fd, route->entry));
    route->entry->has_runs = false;
    for (struct range run; range_length(run = dirty_runs_take(route->fd)) != 0;) {
        if (sends)
            send(route, call, run);
    }
}

/* For pages that were dirtied through a mapping, or by another process. Narrows in on each dirty
 * chunk, and widens again over what is clean. Returns the time spent in asking. */
static uint64_t send_what_others_dirtied(struct call *call, uint64_t size)
{
    const int fd = call->route.fd;
    uint64_t span = divide_up(size, PAGE) * PAGE;
    uint64_t spent = 0;

    for (uint64_t offset = 0; offset < size && !call_is_urgent(call);) {
        const uint64_t began = quick_now();
        const uint64_t dirty = residency_of(fd, (struct range){offset, offset + span}).dirty;
        const uint64_t chunk = chunks_stride(&call->route).chunk;

        spent += subtract_or_zero(quick_now(), began);
        if (offset == 0 && span >= size && dirty <= chunk)
            break;
        if (dirty > PAGE && span > chunk) {
            span = max_u64(span / 2 / chunk, 1) * chunk;
            continue;
        }
        if (dirty != 0) {
            chunks_await(call, dirty);
            ledger_add(process.ledger, DIR_WRITE, dirty);
            start(&call->route, (struct range){offset, offset + span});
            disk_cache_after_write(call);
        }
        offset += span;
        span = dirty == 0 ? min_u64(2 * span, size) : span;
    }
    return spent;
}

uint64_t writeback_send_backlog(struct call *call)
{
    const struct route *const route = &call->route;
    const bool applies = route_class_has(route, CLASS_YIELDS) && writeback_applies(route);
    const uint64_t size = applies ? (uint64_t)os_status(route->fd).st_size : 0;

    return size > MIN_PART ? send_what_others_dirtied(call, size) : 0;
}

void writeback_before_flush(struct call *call)
{
    static THREAD_LOCAL uint64_t next_search_at;
    const struct route *const route = &call->route;

    if (has_dirtied(route->entry))
        empty_runs(call, yields(route));
    if (route->entry->unflushed != 0)
        route->entry->unflushed = 0;
    if (quick_now() < next_search_at)
        return;

    const uint64_t spent = writeback_send_backlog(call);

    next_search_at = spent > MILLISECOND / 10 ? quick_now() + SEARCH_TIME_PART * spent : 0;
}

static bool begin_on(int fd, struct call *call)
{
    struct route route;

    if (process_is_vfork_child() || !classify(fd, OP_WRITE, fd_find(fd)->unflushed, &route) ||
        !writeback_applies(&route))
        return false;
    if (route_has(&route, FD_COUNTED) || !pool_begin_below(&route, NULL, call))
        call_begin_committed(call, &route);
    return true;
}

void writeback_before_close(int fd, struct fd_entry *entry)
{
    struct call call;

    if (!(has_dirtied(entry) || entry->below > 0) || !begin_on(fd, &call))
        return;
    entry = call.route.entry;

    /* Only the kernel's flusher joins several files into one request. */
    const bool is_small = entry->unflushed < SMALL_FILE;
    const bool is_flood = route_class_has(&call.route, CLASS_FLOODS_YIELD) &&
                          (!is_small || chunks_have_company(&call.route));

    /* Many files in a row are a flood too. */
    if (is_flood && is_small)
        entry->unflushed = FLOOD_THRESHOLD;
    empty_runs(&call, is_flood || !is_small);
    call_end(&call);
}

void writeback_before_seek(int fd, struct fd_entry *entry)
{
    struct call call;

    if (entry->unplaced == 0 || !begin_on(fd, &call))
        return;
    add(&call.route, &call, place(fd, entry));
    call_end(&call);
}
