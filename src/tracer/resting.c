#include "tracer/resting.h"

#include "cache/chunks.h"
#include "call/counting.h"
#include "domain/lock.h"
#include "process/process.h"
#include "tracer/mending.h"
#include "tracer/tracer.h"

#define WATCH (30 * MILLISECOND)
#define REST (400 * MILLISECOND)
/* Stops that are this far apart cost too little to be worth a rest. */
#define RARE_STOPS (200 * MICROSECOND)
#define LARGE_CALL (16 * KIB)

enum {
    /* Go's runtime has a thread that sleeps for 20 us at a time, and never uses a file. */
    NAPS = 64,
};

static bool may_rest(struct host *host)
{
    const struct job_terms *const terms = &process.ledger->terms;
    const struct route route = host_route(host);

    /* A database's backend turns from its catalog to a scan with no call that would show it. */
    if (atomic_exchange(&host->needs_watching, false) || host->shares_memory ||
        plan_needs_paths() || !terms->yield.is_own || terms->has_typed_limits ||
        process.job.depth > 1 || !(host->is_go || (CAN_MEND && host->tasks == 1)))
        return false;
    for (const struct open_file *file = host->files; file != NULL; file = file->hh.next) {
        if (file->is_large)
            return false;
    }
    return route.entry == NULL || !route_has(&route, FD_COUNTED) || !chunks_have_company(&route);
}

/* Returns whether the process has begun something that we should see. */
static bool charge(struct host *host)
{
    struct route route = host_route(host);
    struct io_counts counts;
    uint64_t total = 0;

    if (!procfs_read_io(procfs_path(host->pid, "io", -1), &counts))
        return true;

    const uint64_t calls = counts.calls - host->counts.calls;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        const uint64_t bytes = counts.disk[dir] - host->counts.disk[dir];

        total += bytes;
        ledger_add(process.ledger, dir, bytes);
        if (bytes != 0 && route.entry != NULL) {
            classify_call(&route, operation_of(dir), 0);
            route_count(&route, &(struct outcome){.bytes = bytes, .parts = 1}, false);
            route_count_disk_bytes(&route, bytes);
        }
    }
    /* Up to so many requests have gone unseen, and are not to be taken for others'. */
    if (total != 0 && route.entry != NULL && domain_lock(&process.domain)) {
        control_of_disk(process_control(), route.lane)->estimator.own_ops += total / PAGE;
        domain_unlock(&process.domain);
    }
    host->counts = counts;
    return total > (host->saw_files ? max_u64(calls, 16) * LARGE_CALL : 0);
}

static void begin_period(struct host *host, bool is_resting, uint64_t now)
{
    host->is_resting = is_resting;
    host->saw_files &= is_resting;
    host->changed_at = now;
    host->stops = 0;
}

void resting_wake(struct host *host)
{
    charge(host);
    host_forget_files(host, 0, INT_MAX);
    begin_period(host, false, os_now());
    FOR_EACH_TASK (task) {
        if (task->host != host)
            continue;
        task->is_metered = false;
        task->has_rested = true;
        if (task->is_resting && !(task->naps >= NAPS && host->is_go))
            attach_interrupt(task);
    }
}

void resting_review(struct host *host, uint64_t now)
{
    if (host->is_resting) {
        if (charge(host) || now >= host->changed_at + REST)
            resting_wake(host);
    } else if (now >= host->changed_at + WATCH) {
        const bool rests = may_rest(host) && host->stops * RARE_STOPS > now - host->changed_at &&
                           procfs_read_io(procfs_path(host->pid, "io", -1), &host->counts);

        begin_period(host, rests, now);
        if (rests)
            host_forget_files(host, 0, INT_MAX);
    }
}

bool resting_applies(struct task *task)
{
    return task->host->is_resting || (task->naps >= NAPS && task->host->is_go);
}

void resting_doubt_files(struct task *task)
{
    if (task->host->is_resting || (task->is_interrupted && task->number < 0 &&
                                   !(task->host->is_go && task->naps >= NAPS / 2)))
        host_forget_files(task->host, 0, INT_MAX);
}

void resting_check_nappers(void)
{
    FOR_EACH_TASK (task) {
        if (task->naps >= NAPS && task->is_resting && !task->host->is_resting) {
            task->naps = NAPS - 8;
            attach_interrupt(task);
        }
    }
}
