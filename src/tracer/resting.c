/* Not stopping a process at its calls while nothing needs holding.
 *
 * A stop costs some microseconds, which matters where calls are small. So a process that stops
 * often rests, if it only yields, moves no large file and has the disk to itself. Its calls then go
 * unseen, and the kernel's counts are charged. It is watched again for a tenth of the time, and at
 * once if those counts show a large file. One thread may also rest alone: for a moment, while it
 * reads what is all in the page cache; and for longer if it only ever sleeps, as one of Go's does.
 *
 * A thread that an ignored signal has woken does not stop if another takes that signal, so its call
 * could not be mended. Of processes with several threads only Go's rest, since they ignore none. */
#include "cache/chunks.h"
#include "call/counting.h"
#include "domain/lock.h"
#include "tracer/tracer.h"

#define WATCH (30 * MILLISECOND)
#define REST (400 * MILLISECOND)
/* Stops that are this far apart cost too little to be worth a rest. */
#define RARE_STOPS (200 * MICROSECOND)
#define LARGE_CALL (16 * KIB)
#define NAPS 64U
#define HITS 8U

static uint64_t due_at;

/* A database's backend turns from its catalog to a scan with no call that would show it. */
static bool only_yields(const struct host *host)
{
    const struct job_terms *const terms = &process.ledger->terms;

    return terms->yield.is_own && !terms->has_typed_limits && process.job.depth <= 1 &&
           !plan_needs_paths() && !host->shares_memory &&
           (host->is_go || (CAN_MEND && host->tasks == 1));
}

static bool may_rest(struct host *host)
{
    bool is_needed = atomic_exchange(&host->needs_watching, false) || !only_yields(host);
    struct route route;

    for (const struct open_file *file = host->files; file != NULL; file = file->hh.next)
        is_needed |= file->is_large;
    return !is_needed && !(host_route(host, &route) && route_has(&route, FD_COUNTED) &&
                           chunks_have_company(&route));
}

/* Returns whether the process has begun something that we should see. */
static bool charge(struct host *host)
{
    const struct io_counts before = host->counts;
    struct route route;
    const bool has_route = host_route(host, &route);
    uint64_t total = 0;
    bool is_news = false;

    if (!procfs_read_io(procfs_path(host->pid, "io", -1), &host->counts))
        return true;
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        const uint64_t bytes = host->counts.disk[dir] - before.disk[dir];
        const uint64_t calls = max_u64(host->counts.calls[dir] - before.calls[dir], 16);

        /* Each direction by itself, or small reads from a pipe would hide large writes. */
        is_news |= bytes > (host->saw_files ? calls * LARGE_CALL : 0);
        total += bytes;
        ledger_add(process.ledger, dir, bytes);
        if (bytes != 0 && has_route) {
            classify_call(&route, operation_of(dir), 0);
            route_count(&route, &(struct outcome){.bytes = bytes, .parts = 1}, false);
            route_count_disk_bytes(&route, bytes);
        }
    }
    /* Up to so many requests have gone unseen, and are not to be taken for others'. */
    if (total != 0 && has_route && domain_lock(&process.domain)) {
        control_of_disk(process_control(), route.lane)->estimator.own_ops += total / PAGE;
        domain_unlock(&process.domain);
    }
    return is_news;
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
    if (!host->is_resting)
        return;
    charge(host);
    host_forget_files(host, false);
    begin_period(host, false, os_now());
    FOR_EACH_TASK (task) {
        task->is_metered &= task->host != host;
        task->has_rested |= task->host == host;
    }
    due_at = 0;
}

uint64_t resting_review(uint64_t now)
{
    if (now < due_at)
        return due_at;

    uint64_t next = NEVER;

    for (struct host *host = hosts; host != NULL; host = host->hh.next) {
        if (host->is_resting && (charge(host) || now >= host->changed_at + REST))
            resting_wake(host);
        else if (!host->is_resting && now >= host->changed_at + WATCH)
            begin_period(host,
                         may_rest(host) && host->stops * RARE_STOPS > now - host->changed_at &&
                             procfs_read_io(procfs_path(host->pid, "io", -1), &host->counts),
                         now);
        next = min_u64(next, host->is_resting ? now + TICK : NEVER);
    }
    FOR_EACH_TASK (task) {
        if (!task->is_resting || task->host->is_resting || task->is_interrupted)
            continue;
        if (now >= task->rests_until)
            task_interrupt(task);
        else
            next = min_u64(next, task->rests_until);
    }
    return due_at = next;
}

bool resting_applies(struct task *task)
{
    const uint64_t now = os_now();
    const bool only_naps = task->naps >= NAPS && task->host->is_go;

    if (only_naps || (task->hits >= HITS && only_yields(task->host))) {
        task->rests_until = now + (only_naps ? SECOND : MILLISECOND);
        task->has_rested = true;
        task->naps = task->hits = 0;
    }
    due_at = min_u64(due_at, now < task->rests_until ? task->rests_until : now + TICK);
    return task->host->is_resting ||
           (now < task->rests_until && (task->host->is_go || task->host->tasks == 1));
}
