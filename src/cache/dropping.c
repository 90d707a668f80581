#include "cache/dropping.h"

#include "cache/meter.h"
#include "os/clock.h"
#include "os/filter_probe.h"
#include "os/reopen.h"
#include "process/process.h"

#include <sys/mman.h>

/* Tails wait until there are so many bytes of newer ones. */
#define LAG (8 * MIB)
/* At its end, a process waits this long for those that are worth it. */
#define PATIENCE (200 * MILLISECOND)
#define WORTH_WAITING (512 * KIB)
/* Where the kernel does not say when a page has been written, it is taken to be so by now. */
#define BLIND_LAG (32 * MIB)
/* A job may keep this much in small files, such as the headers that every compiler reads. */
#define WORKING_SET (4 * MIB)

enum {
    TAILS = 64,
    LONGEST_PATH = 488,
    WORD_BITS = 64,
    WINDOW_PAGES = 32768,
    PAGES_AT_ONCE = 512,
};

enum freshness {
    NOT_WRITTEN,
    FRESH,
    WAS_CACHED,
};

static struct tail {
    uint64_t identity;
    struct range range;
    char path[LONGEST_PATH];
} tails[TAILS];
static size_t oldest;
static size_t tail_count;
static uint64_t tail_bytes;
/* Whoever finds it taken does without. */
static atomic_flag is_locked = ATOMIC_FLAG_INIT;

static void drop_oldest(uint64_t deadline)
{
    const struct tail *const tail = &tails[oldest];
    const int fd = reopen(tail->path);
    const bool is_same = os_fd_identity(fd) == tail->identity;

    oldest = (oldest + 1) % TAILS;
    tail_count--;
    tail_bytes -= range_length(tail->range);
    while (is_same && os_now() < deadline && residency_of(fd, tail->range).in_writeback != 0)
        os_sleep(MILLISECOND);
    if (is_same && residency_of(fd, tail->range).dirty == 0)
        residency_drop(fd, tail->range);
    reopen_close(fd);
}

/* For a file that is about to be closed. */
static void tails_add(int fd, uint64_t identity, struct range range)
{
    const struct residency left = residency_of(fd, range);
    const uint64_t lag = ledger_room(process.ledger, LAG);

    if ((left.is_known && left.cached == 0) || atomic_flag_test_and_set(&is_locked))
        return;
    while (tail_count == TAILS ||
           (tail_count != 0 &&
            tail_bytes - range_length(tails[oldest].range) + range_length(range) >= lag))
        drop_oldest(os_now() + PATIENCE / 8);

    struct tail *const tail = &tails[(oldest + tail_count) % TAILS];

    tail->identity = identity;
    tail->range = range;
    if (os_fd_path(fd, tail->path, sizeof tail->path)) {
        tail_count++;
        tail_bytes += range_length(range);
    }
    atomic_flag_clear(&is_locked);
}

void tails_note_rename(int at, const char *path)
{
    if (tail_count == 0 || process_is_vfork_child() || atomic_flag_test_and_set(&is_locked))
        return;

    const int fd = (int)os_syscall(SYS_openat, at, (long)path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    const uint64_t identity = os_fd_identity(fd);

    for (size_t i = 0; fd >= 0 && i < TAILS; i++) {
        if (tails[i].identity == identity)
            os_fd_path(fd, tails[i].path, sizeof tails[i].path);
    }
    os_close(fd);
    atomic_flag_clear(&is_locked);
}

void tails_before_exit(void)
{
    if (tail_count == 0 || process_is_vfork_child() || atomic_flag_test_and_set(&is_locked))
        return;
    for (const uint64_t deadline = tail_bytes >= WORTH_WAITING ? os_now() + PATIENCE : 0;
         tail_count != 0;)
        drop_oldest(deadline);
    atomic_flag_clear(&is_locked);
}

void tails_after_fork(void)
{
    tail_count = 0;
    tail_bytes = 0;
    atomic_flag_clear(&is_locked);
}

static _Atomic uint32_t *ghost_of(const struct fd_entry *entry, uint64_t page, uint32_t *mark)
{
    const uint64_t job = process.ledger != NULL ? process.ledger->job : (uint64_t)process.pid;
    const uint64_t key = ((entry->identity ^ job) * SCATTER + page * PAGE / LARGEST_FOLIO) *
                         UINT64_C(0xd6e8feb86659fd93);

    *mark = (uint32_t)(key >> 16) | 1;
    return &process.domain.region->ghosts[(key >> 48) % GHOSTS];
}

static bool has_ghost(const struct fd_entry *entry, uint64_t page)
{
    uint32_t mark;
    const uint32_t found = *ghost_of(entry, page, &mark);

    return found == mark;
}

static bool take_page(struct fd_entry *entry, uint64_t page)
{
    _Atomic uint64_t *const word = &entry->own_pages[page % WINDOW_PAGES / WORD_BITS];
    const uint64_t bit = UINT64_C(1) << page % WORD_BITS;
    const uint64_t bits = *word;

    atomic_store_explicit(word, bits & ~bit, memory_order_relaxed);
    return (bits & bit) != 0;
}

static void drop_before(int fd, struct fd_entry *entry, uint64_t end)
{
    const uint64_t last = min_u64(min_u64(end, entry->last_own), entry->first_own + WINDOW_PAGES);
    uint64_t run = 0;
    uint32_t mark;

    for (uint64_t page = entry->first_own; page <= last; page++) {
        if (page < last && take_page(entry, page)) {
            if (entry->freshness == NOT_WRITTEN && (run == 0 || page * PAGE % LARGEST_FOLIO == 0)) {
                _Atomic uint32_t *const ghost = ghost_of(entry, page, &mark);

                *ghost = mark;
            }
            run++;
        } else if (run != 0) {
            residency_drop(fd, (struct range){(page - run) * PAGE, page * PAGE});
            run = 0;
        }
    }
    entry->first_own = max_u64(entry->first_own, last);
    if (last >= entry->last_own)
        entry->last_own = 0;
}

/* Returns false if memory is short. */
static bool make_room(const struct route *route, uint64_t first, uint64_t last)
{
    struct fd_entry *const entry = route->entry;

    if (entry->own_pages == NULL)
        entry->own_pages = os_map(WINDOW_PAGES / 8);
    if (entry->own_pages == NULL)
        return false;
    if (entry->last_own != 0 &&
        max_u64(last, entry->last_own) - min_u64(first, entry->first_own) > WINDOW_PAGES)
        drop_before(route->fd, entry,
                    first > entry->first_own ? subtract_or_zero(last, WINDOW_PAGES / 2) : NEVER);
    /* A close that we missed may have left some. */
    for (size_t i = 0; entry->last_own == 0 && i < WINDOW_PAGES / WORD_BITS; i++)
        atomic_store_explicit(&entry->own_pages[i], 0, memory_order_relaxed);
    entry->first_own = entry->last_own != 0 ? min_u64(first, entry->first_own) : first;
    entry->last_own = max_u64(last, entry->last_own);
    return true;
}

/* `resident` is as mincore gives it, or NULL if no page is. */
static void note(const struct route *route, struct range range, const uint8_t *resident,
                 bool is_read)
{
    const uint64_t first = range.start / PAGE;
    const uint64_t last = min_u64(divide_up(range.end, PAGE), first + WINDOW_PAGES / 2);

    if (first >= last || !make_room(route, first, last))
        return;
    for (uint64_t page = first; page < last; page++) {
        _Atomic uint64_t *const word = &route->entry->own_pages[page % WINDOW_PAGES / WORD_BITS];

        if ((resident == NULL || !(resident[page - first] & 1)) &&
            !(is_read && has_ghost(route->entry, page)))
            atomic_store_explicit(word, *word | UINT64_C(1) << page % WORD_BITS,
                                  memory_order_relaxed);
    }
}

void dropping_note_fetched(const struct route *route, struct range range)
{
    note(route, range, NULL, true);
}

static void note_missing(const struct route *route, struct range range)
{
    const long length = (long)range_length(range);
    const long map =
        os_syscall(SYS_mmap, 0, length, PROT_NONE, MAP_SHARED, route->fd, (long)range.start);
    uint8_t resident[PAGES_AT_ONCE];

    if (map < 0)
        return;
    if (os_syscall(SYS_mincore, map, length, (long)resident) == 0)
        note(route, range, resident, true);
    os_syscall(SYS_munmap, map, length);
}

struct residency dropping_look(const struct route *route, struct range range)
{
    const struct residency residency = residency_of(route->fd, range);

    if (residency.is_known && residency.cached == 0)
        note(route, range, NULL, true);
    for (uint64_t at = range.start / PAGE * PAGE;
         residency.cached != 0 && residency.cached < range_length(range) && at < range.end &&
         filter_allows_rare(RARE_MINCORE);
         at += PAGES_AT_ONCE * PAGE)
        note_missing(route, (struct range){at, min_u64(range.end, at + PAGES_AT_ONCE * PAGE)});
    return residency;
}

/* The page before which whole blocks are due, or 0. */
static uint64_t due_before(const struct fd_entry *entry, uint64_t position)
{
    const uint64_t page =
        subtract_or_zero(position, LARGEST_FOLIO / 2) / LARGEST_FOLIO * LARGEST_FOLIO / PAGE;

    return entry->last_own != 0 && page > entry->first_own ? page : 0;
}

void dropping_behind_reader(const struct route *route, uint64_t position)
{
    const uint64_t page = due_before(route->entry, position);

    if (page != 0 && route->entry->freshness == NOT_WRITTEN)
        drop_before(route->fd, route->entry, page);
}

/* By now the first write has hidden what was cached where it went. */
static bool judge_freshness(const struct route *route, struct range range)
{
    struct statx status = {0};
    struct timespec now = {0};

    os_syscall(SYS_statx, route->fd, (long)"", AT_EMPTY_PATH, STATX_SIZE | STATX_BTIME,
               (long)&status);
    os_syscall(SYS_clock_gettime, CLOCK_REALTIME, (long)&now);

    const uint64_t written = max_u64(range.end, range.start + route->entry->unflushed);
    const struct residency ahead = residency_of(
        route->fd, (struct range){divide_up(written, LARGEST_FOLIO) * LARGEST_FOLIO, INT64_MAX});
    const bool is_new = (status.stx_mask & STATX_BTIME) &&
                        now.tv_sec - status.stx_btime.tv_sec <=
                            (int64_t)((os_now() - process.started) / SECOND) + 1 &&
                        status.stx_size <= written;

    route->entry->freshness =
        status.stx_size <= written || (ahead.is_known && ahead.cached == 0) ? FRESH : WAS_CACHED;
    route->entry->fresh_from = is_new ? 0 : divide_up(written, PAGE) * PAGE;
    return route->entry->freshness == FRESH;
}

void dropping_note_sent(const struct route *route, struct range range)
{
    struct fd_entry *const entry = route->entry;

    if (entry->freshness == WAS_CACHED ||
        (entry->freshness == NOT_WRITTEN && !judge_freshness(route, range)))
        return;
    note(route, (struct range){max_u64(range.start, entry->fresh_from), range.end}, NULL, false);
}

void dropping_behind_writer(const struct route *route, uint64_t position)
{
    struct fd_entry *const entry = route->entry;

    for (const uint64_t due = entry->freshness == FRESH ? due_before(entry, position) : 0;
         entry->last_own != 0 && entry->first_own < due;) {
        const uint64_t end = (entry->first_own * PAGE / LARGEST_FOLIO + 1) * LARGEST_FOLIO;
        const struct residency sent =
            residency_of(route->fd, (struct range){entry->first_own * PAGE, end});

        if (sent.is_known ? sent.dirty + sent.in_writeback != 0 : end + BLIND_LAG > position)
            break;
        drop_before(route->fd, entry, end / PAGE);
    }
}

void dropping_before_close(int fd, struct fd_entry *entry)
{
    const struct range range = {entry->first_own * PAGE, entry->last_own * PAGE};
    struct stat status;

    if (entry->last_own == 0 || os_fstat(fd, &status) != 0 ||
        os_file_identity(&status) != entry->identity)
        return;
    if (entry->freshness == NOT_WRITTEN && S_ISREG(status.st_mode) &&
        (uint64_t)status.st_size <= SMALL_FILE && process.ledger != NULL &&
        process.ledger->spared < WORKING_SET) {
        process.ledger->spared += range_length(range);
        return;
    }
    drop_before(fd, entry, NEVER);
    if (entry->freshness == FRESH)
        tails_add(fd, entry->identity,
                  (struct range){max_u64(range.start, entry->fresh_from), range.end});
}
