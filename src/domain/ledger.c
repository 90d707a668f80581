#include "domain/ledger.h"

#include "domain/report.h"
#include "os/log.h"
#include "os/quick_clock.h"
#include "os/system.h"

#include <sys/resource.h>

#define BLOCK UINT64_C(512)

/* Loading programs from a cold cache can take nearly this much. */
#define MATERIAL_BYTES (16 * MIB)

enum {
    MATERIAL_PART = 10,
};

void ledger_count_own(uint64_t counted[DIRECTIONS])
{
    static const int whose[] = {RUSAGE_SELF, RUSAGE_CHILDREN};

    counted[DIR_READ] = counted[DIR_WRITE] = 0;
    for (size_t i = 0; i < ARRAY_LENGTH(whose); i++) {
        struct rusage usage = {0};

        os_syscall(SYS_getrusage, whose[i], (long)&usage);
        counted[DIR_READ] += (uint64_t)usage.ru_inblock * BLOCK;
        counted[DIR_WRITE] += (uint64_t)usage.ru_oublock * BLOCK;
    }
}

struct ledger *ledger_open(struct ledger ledgers[MAX_LEDGERS], uint64_t job, pid_t reporter)
{
    struct ledger *ledger = &ledgers[0];

    for (size_t i = 0; i < MAX_LEDGERS; i++) {
        uint64_t none = 0;

        if (ledgers[i].used_at < ledger->used_at)
            ledger = &ledgers[i];
        if (atomic_compare_exchange_strong(&ledgers[i].job, &none, job)) {
            ledger = &ledgers[i];
            break;
        }
    }
    *ledger = (struct ledger){.job = job, .used_at = os_now(), .reporter = reporter};
    ledger_count_own(ledger->counted_before);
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

static const char *likely_cause(uint32_t causes)
{
    if (causes & ESCAPE_UNSUPERVISED)
        return "a static or Go program that was not supervised";
    if (causes & ESCAPE_RAW_URING)
        return "io_uring without liburing; use --supervise=always";
    if (causes & ESCAPE_PRIVILEGED)
        return "a set-user-ID or privileged program; start rwsched after it, as in 'sudo rwsched'";
    if (causes & ESCAPE_ASKED_FOR)
        return "an option in the rules that leaves io_uring or AIO alone";
    if (causes & ESCAPE_UNSCHEDULED)
        return "a program that was started with other settings, or could not load the library";
    return "mapped files (mmap), so turn that off in the program; or else raw system calls, which "
           "--supervise=always catches";
}

void ledger_close(struct ledger *ledger, uint64_t job, const uint64_t counted[DIRECTIONS],
                  bool always)
{
    static const char *const verbs[] = {" read", " written"};
    char buffer[400];
    struct text line = text_over(buffer, sizeof buffer);
    bool is_material = false;

    if (ledger == NULL || ledger->job != job)
        return;
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        const uint64_t total = subtract_or_zero(counted[dir], ledger->counted_before[dir]);
        const uint64_t escaped = subtract_or_zero(total, ledger->scheduled[dir]);

        is_material |= escaped >= MATERIAL_BYTES && escaped >= total / MATERIAL_PART;
        text_add(&line, dir == DIR_READ ? "not scheduled: " : ", and ");
        report_add_bytes(&line, escaped);
        text_add(&line, " of ");
        report_add_bytes(&line, total);
        text_add(&line, verbs[dir]);
    }
    if (is_material)
        text_printf(&line, "; the likely cause is %s", likely_cause(ledger->causes));
    if (is_material && (always || ledger->causes != ESCAPE_ASKED_FOR)) {
        log_line(always ? LOG_QUIET : LOG_WARN, "%s", buffer);
    } else if (always) {
        text_add(&line, ".\n");
        log_write(line.data, line.length);
    }
    ledger->job = 0;
}
