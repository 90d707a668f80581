#include "domain/ledger.h"

#include "os/clock.h"
#include "os/log.h"
#include "os/system.h"

#include <linux/btrfs.h>
#include <string.h>
#include <sys/resource.h>

#define LONGEST_START (2 * SECOND)
#define SUMMARY_PATIENCE (2 * SECOND)

enum {
    MATERIAL_PART = 10,
    DEEPEST_NESTING = 16,
};

void ledger_count_own(uint64_t counted[DIRECTIONS])
{
    static const int whose[] = {RUSAGE_SELF, RUSAGE_CHILDREN};

    counted[DIR_READ] = counted[DIR_WRITE] = 0;
    for (size_t i = 0; i < ARRAY_LENGTH(whose); i++) {
        struct rusage usage = {0};

        os_syscall(SYS_getrusage, whose[i], (long)&usage);
        counted[DIR_READ] += (uint64_t)usage.ru_inblock * SECTOR;
        counted[DIR_WRITE] += (uint64_t)usage.ru_oublock * SECTOR;
    }
}

static uint64_t worth_keeping(const struct ledger *ledger)
{
    return ledger->job == 0 ? 0 : ledger->used_at + (ledger->is_over ? 0 : NEVER / 2);
}

struct ledger *ledger_open(struct ledger ledgers[MAX_LEDGERS], uint64_t job, uint64_t outer)
{
    struct ledger *ledger = &ledgers[0];

    for (size_t i = 0; i < MAX_LEDGERS && ledger->job != 0; i++) {
        if (worth_keeping(&ledgers[i]) < worth_keeping(ledger))
            ledger = &ledgers[i];
    }
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        ledger_add(ledger_find(ledgers, ledger->outer), dir, ledger->scheduled[dir]);
    *ledger = (struct ledger){.job = job, .outer = outer, .used_at = os_now()};
    return ledger;
}

struct ledger *ledger_find(struct ledger ledgers[MAX_LEDGERS], uint64_t job)
{
    for (size_t i = 0; job != 0 && i < MAX_LEDGERS; i++) {
        if (ledgers[i].job == job)
            return &ledgers[i];
    }
    return NULL;
}

void ledger_add(struct ledger *ledger, enum direction dir, uint64_t bytes)
{
    if (ledger != NULL) {
        atomic_fetch_add_explicit(&ledger->scheduled[dir], bytes, memory_order_relaxed);
        atomic_store_explicit(&ledger->used_at, quick_now(), memory_order_relaxed);
    }
}

void ledger_note(struct ledger *ledger, enum escape_cause cause)
{
    if (ledger != NULL)
        ledger->causes |= cause;
}

void ledger_note_start(struct ledger *ledger)
{
    if (ledger != NULL) {
        ledger->started_at = os_now();
        ledger->starting++;
    }
}

void ledger_note_started(struct ledger *ledger)
{
    uint32_t starting = ledger != NULL ? ledger->starting : 0;

    while (starting != 0 &&
           !atomic_compare_exchange_weak(&ledger->starting, &starting, starting - 1)) {
    }
}

bool ledger_awaits_start(const struct ledger *ledger)
{
    return ledger->starting != 0 && os_now() - ledger->started_at < LONGEST_START;
}

static const char *cause_of(uint32_t causes)
{
    /* As in enum escape_cause. */
    static const char *const texts[] = {
        "the kernel does a scrub's I/O by itself; limit that in "
        "/sys/fs/btrfs/UUID/devinfo/N/scrub_speed_max",
        "the kernel does the I/O of a defragmentation or a balance by itself; give it a little at "
        "a time, or use a cgroup's io.max",
        "the kernel takes an io_uring's requests with no call; turn off SQPOLL in the program",
        "its tracer was ended",
        "the job ran a program that could neither load the library nor be traced",
        "the job used io_uring out of the library's sight; use --supervise=always",
        "the job ran a set-user-ID or privileged program; start rwsched after it, as in 'sudo "
        "rwsched'",
        "an option in the rules leaves io_uring or AIO alone",
        "a program was started with other settings, or could not load the library",
        "the job mapped large files (mmap); turn that off in the program",
        "it passed no call that the library sees; if the program makes raw system calls, use "
        "--supervise=always",
    };

    return texts[__builtin_ctz(causes | ESCAPE_UNKNOWN)];
}

void ledger_note_ioctl(struct ledger *ledger, unsigned code)
{
    /* EXT4_IOC_MOVE_EXT is in no public header. */
    const bool rearranges = code == BTRFS_IOC_DEFRAG || code == BTRFS_IOC_DEFRAG_RANGE ||
                            code == BTRFS_IOC_BALANCE_V2 || code == _IOWR('f', 15, char[40]);
    const uint32_t cause = code == BTRFS_IOC_SCRUB ? ESCAPE_SCRUB
                           : rearranges            ? ESCAPE_REARRANGING
                                                   : 0;

    if (cause != 0 && ledger != NULL && !(atomic_fetch_or(&ledger->causes, cause) & cause))
        log_line(LOG_WARN, "not scheduled: %s", cause_of(cause));
}

/* The kernel's count includes the jobs that ran inside this one. */
static uint64_t scheduled_within(struct ledger ledgers[MAX_LEDGERS], uint64_t job,
                                 enum direction dir)
{
    uint64_t total = 0;

    for (size_t i = 0; i < MAX_LEDGERS; i++) {
        const struct ledger *within = &ledgers[i];

        for (size_t depth = 0; depth < DEEPEST_NESTING && within != NULL && within->job != job;
             depth++)
            within = ledger_find(ledgers, within->outer);
        total += within != NULL && within->job == job ? ledgers[i].scheduled[dir] : 0;
    }
    return total;
}

uint64_t ledger_escaped(struct ledger ledgers[MAX_LEDGERS], const struct ledger *ledger,
                        enum direction dir)
{
    return subtract_or_zero(ledger->counted[dir], ledger->counted_before[dir] +
                                                      scheduled_within(ledgers, ledger->job, dir));
}

static void update_count(uint64_t *count, pid_t pid, const char *label)
{
    char path[32];
    TEXT_JOIN(path, "/proc/", figure_of_number((uint64_t)pid).text, "/io");
    *count = max_u64(*count, pid != 0 ? os_read_field(path, label) : 0);
}

void ledger_count_piped(struct ledger *ledger)
{
    update_count(&ledger->piped, ledger->reader, "rchar: ");
    update_count(&ledger->written_by_stage, ledger->writer, "\nwrite_bytes: ");
}

bool ledger_describe_others(const struct ledger *ledger, struct text *line)
{
    /* Less is a log, or a listing. A compressor may hold some megabytes back until the end. */
    if (ledger->writer != 0 && ledger->piped >= 2 * MIB &&
        (ledger->written_by_stage >= 2 * MIB || ledger->piped < MATERIAL_BYTES) &&
        ledger->piped >= (ledger->counted[DIR_READ] + ledger->counted[DIR_WRITE]) / MATERIAL_PART) {
        text_printf(
            line,
            "the job's output went down a pipe to %.*s, whose writes are not held; put the whole "
            "pipeline in the job, as in rwsched ... sh -c 'A | B'",
            (int)sizeof ledger->next_stage, ledger->next_stage);
    } else {
        text_printf(line, "%.*s", (int)sizeof ledger->notice, ledger->notice);
    }
    return line->length != 0;
}

bool ledger_describe(struct ledger ledgers[MAX_LEDGERS], const struct ledger *ledger,
                     struct text *line)
{
    bool is_material = false;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        const uint64_t total = subtract_or_zero(ledger->counted[dir], ledger->counted_before[dir]);
        const uint64_t escaped = ledger_escaped(ledgers, ledger, dir);

        is_material |= escaped >= MATERIAL_BYTES && escaped >= total / MATERIAL_PART;
        text_printf(line,
                    dir == DIR_READ ? "not scheduled: %s of %s read" : ", and %s of %s written",
                    figure_of_size(escaped).text, figure_of_size(total).text);
    }
    if (is_material)
        text_printf(line, "; %s", cause_of(ledger->causes));
    return is_material;
}

void ledger_close(struct ledger ledgers[MAX_LEDGERS], struct ledger *ledger,
                  const uint64_t counted[DIRECTIONS])
{
    uint32_t wanted = SUMMARY_WANTED;
    char buffer[400];
    struct text line = text_over(buffer, sizeof buffer);

    if (ledger->is_counted)
        return;
    memcpy(ledger->counted, counted, sizeof ledger->counted);
    ledger_count_piped(ledger);
    ledger->is_counted = true;
    if (atomic_compare_exchange_strong(&ledger->summary, &wanted, SUMMARY_DUE)) {
        const uint64_t deadline = os_now() + SUMMARY_PATIENCE;

        os_futex_wake(&ledger->summary, 1);
        while (ledger->summary == SUMMARY_DUE && os_now() < deadline)
            os_futex_wait(&ledger->summary, SUMMARY_DUE, deadline);
        return;
    }
    /* Those have been told already. */
    if (ledger_describe(ledgers, ledger, &line) &&
        !(ledger->causes & (ESCAPE_SCRUB | ESCAPE_REARRANGING)) &&
        (ledger->causes & ~(uint32_t)ESCAPE_MAPPED) != ESCAPE_ASKED_FOR)
        log_line(LOG_WARN, "%s", buffer);
    line = text_over(buffer, sizeof buffer);
    if (ledger->notice[0] == '\0' && ledger_describe_others(ledger, &line))
        log_line(LOG_WARN, "%s", buffer);
}
