#include "tracer/billing.h"

#include "cache/chunks.h"
#include "cache/disk_cache.h"
#include "cache/dropping.h"
#include "cache/scratch.h"
#include "cache/strays.h"
#include "cache/writeback.h"
#include "entry/closing.h"
#include "entry/step.h"
#include "entry/submission.h"

#include <linux/magic.h>
#include <sys/resource.h>
#include <unistd.h>

#define LARGEST_BATCH MIB
#define LARGE_FILE MIB

/* Others may be waiting for a lock that the task has. So it pays for the kernel's readahead a
 * little at each call, as it uses that up. */
static struct charge spread(struct task *task, struct charge charge, uint64_t bytes)
{
    task->carried += charge.bytes;
    charge.bytes = min_u64(task->carried, max_u64(bytes + bytes / 4, task->carried / 256));
    task->carried -= charge.bytes;
    return charge;
}

static void choose_batch(struct open_file *file, const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});
    const bool yields = route_class_has(route, CLASS_FLOODS_YIELD | CLASS_DROPS);
    const bool is_limited = route_is_limited(route);

    file->is_prepared[route->dir] =
        !yields || (route->dir == DIR_WRITE && !route_reaches_disk(route));
    if (route_reaches_disk(route) || route->state.plan % BY_FOREIGN_LINE >= CLASS_SLOTS ||
        (is_limited && !scheduler_limits_are_slack(process_scheduler(), &demand, os_now())))
        file->batch[route->dir] = 0;
    else if (is_limited)
        file->batch[route->dir] = MIN_PART;
    else
        file->batch[route->dir] =
            (uint32_t)(yields && route->dir == DIR_WRITE
                           ? min_u64(chunks_stride(route).chunk, LARGEST_BATCH)
                           : LARGEST_BATCH);
}

static void count_run(struct task *task, struct call *call, struct run run)
{
    struct outcome outcome = {.parts = 1, .queue_time = task->held_for + call->outcome.queue_time};

    task->held_for = call->outcome.queue_time = 0;
    for (; run.calls != 0; run.calls--) {
        outcome.bytes = run.bytes / run.calls;
        route_count(&call->route, &outcome, route_reaches_disk(&call->route));
        run.bytes -= outcome.bytes;
        outcome.queue_time = 0;
    }
    route_cannot_time(&call->route);
}

static void settle_leg(struct task *task, const struct leg *leg, enum direction dir)
{
    const struct run run = leg->run;
    const struct ticket moved = {(uint32_t)min_u64(run.bytes, MAX_TRANSFER), run.calls};
    struct route route;
    struct call call;

    if (!bill_route(task, leg->file, operation_of(dir), run.bytes / max_u64(run.calls, 1),
                    &route) ||
        run.calls == 0)
        return;

    const uint64_t reached = task->charges[dir].bytes;
    const bool spreads = dir == DIR_READ && task->host->shares_memory;
    struct charge charge =
        spreads ? spread(task, task->charges[dir], run.bytes) : task->charges[dir];
    struct demand debt = route_has(&route, FD_COUNTED) ? accounting_demand(&route, &charge)
                                                       : route_demand(&route, moved);

    task->charges[dir] = charge;
    if (route_class_has(&route, CLASS_CHARGES_HITS))
        debt.limited = moved;
    bill_begin_call(task, &call, &route);
    call.debt = demand_as_debt(debt);
    /* What it dirtied before we saw it would go to the disk in one burst. */
    if (dir == DIR_WRITE && !atomic_exchange(&leg->file->was_written, true) &&
        (process.ledger->is_attached || task->has_rested) && !task->host->shares_memory &&
        route_has(&route, FD_COUNTED) && bill_position(task, leg->file, run.end) > run.bytes &&
        scratch_spares(&route) != SPARED)
        writeback_send_backlog(&call);
    if (writeback_applies(&route) && !route_has(&route, FD_DIRECT))
        writeback_after(
            &route, &call,
            &(struct buffered_io){.bytes = run.bytes,
                                  .offset = (int64_t)subtract_or_zero(
                                      bill_position(task, leg->file, run.end), run.bytes),
                                  .dirtied_nothing = task->part != 0 && reached == 0});
    call_pay(&call, call.debt);
    if (!route_reaches_disk(&route))
        route_count_disk_bytes(&route, reached);
    else if (dir == DIR_WRITE && route_class_has(&route, CLASS_YIELDS))
        disk_cache_after_write(&call);
    /* The kernel has read ahead by itself. */
    if (dir == DIR_READ && !route_has(&route, FD_DIRECT) && debt.disk.bytes != 0 &&
        chunks_yield(&route, debt.disk.bytes))
        chunks_await(&call, debt.disk.bytes);
    if ((dir == DIR_WRITE ? route.entry->unflushed : route.entry->read_in_a_row) >= LARGE_FILE ||
        route_reaches_disk(&route))
        leg->file->is_large = true;
    if (leg->file->is_large)
        task->host->needs_watching = true;
    count_run(task, &call, run);
    choose_batch(leg->file, &route);
    bill_end_call(task, &call);
}

/* With it come as many more reads as the task has just made in a row, which then need no worker. */
static void prepare_read(struct task *task, struct call *call, const struct leg *leg)
{
    const uint64_t size = leg->run.bytes < MAX_TRANSFER ? leg->run.bytes : MAX_TRANSFER;
    const uint64_t ahead = min_u64(
        min_u64(2 * task->done[DIR_READ].run.bytes * leg->run.calls, leg->file->batch[DIR_READ]),
        chunks_stride(&call->route).chunk);
    struct step step = {.length = max_u64(ahead / size, 1) * size,
                        .offset = (int64_t)bill_position(task, leg->file, leg->run.end),
                        .may_wait = true};

    leg->file->credit = (uint32_t)(step.length - size);
    step_before(call, &step);

    /* The fetching was this thread's own. */
    const struct demand owed = demand_as_debt(accounting_after(
        &call->route, &(struct buffered_io){.offset = SHARED_OFFSET, .duration = NEVER}));

    call_pay(call, owed);
}

static void prepare_leg(struct task *task, const struct leg *leg, enum direction dir)
{
    const enum call_kind kind = task->file_call != NULL ? task->file_call->kind : CALL_CHANGE;
    const uint64_t size = leg->run.bytes;
    struct route route;
    struct call call;

    if (!bill_route(task, leg->file, kind == CALL_FLUSH ? OP_SYNC : operation_of(dir), size,
                    &route))
        return;
    choose_batch(leg->file, &route);
    bill_begin_call(task, &call, &route);
    if (kind == CALL_FLUSH) {
        submission_pay_flush(&route);
        if (task->number != SYS_sync_file_range)
            disk_cache_note_flush(&route);
    } else if (kind == CALL_PREFETCH) {
        if (route_is_paced(&route) && route_has(&route, FD_COUNTED) && leg->run.end >= 0)
            step_fetch(&call, (uint64_t)leg->run.end,
                       min_u64(size != 0 ? size : NEVER, readahead_longest_hint(&route)));
    } else if (route_reaches_disk(&route)) {
        if (route_class_has(&route, CLASS_FLOODS_YIELD))
            chunks_await(&call, min_u64(size, MAX_TRANSFER));
    } else if (dir == DIR_READ && size != 0) {
        prepare_read(task, &call, leg);
    }
    bill_end_call(task, &call);
}

static void settle_requests(struct task *task, enum direction dir)
{
    const uint64_t all = task->charges[DIR_READ].counted + task->charges[DIR_WRITE].counted;
    struct charge *const charge = &task->charges[dir];
    const uint64_t bytes = charge->bytes;
    const uint32_t calls = (uint32_t)scale(task->requests, bytes, max_u64(all, bytes + 1)) + 1;
    struct route route;
    struct call call;

    if (bytes == 0 ||
        !bill_route(task, task->done[dir].file, operation_of(dir), scale(bytes, 1, calls), &route))
        return;
    charge->disk_ops = charge->limited_ops = calls;
    bill_begin_call(task, &call, &route);
    while (charge->bytes != 0)
        call_pay(&call, demand_as_debt(accounting_demand(&route, charge)));
    if ((dir == DIR_READ || route_reaches_disk(&route)) &&
        route_class_has(&route, CLASS_FLOODS_YIELD))
        chunks_await(&call, bytes);
    route_tally(&route, TALLY_AIO, bytes);
    task->host->needs_watching = true;
    count_run(task, &call, (struct run){bytes, calls, 0});
    bill_end_call(task, &call);
}

/* What no call explains goes to the class of the latest file. */
static void settle_strays(struct task *task)
{
    const uint64_t changes = task->changes * BYTES_PER_CHANGE;
    const struct route route = host_route(task->host);
    struct charge *const reads = &task->charges[DIR_READ];
    struct call call;

    /* Each block of metadata is a request of its own. */
    reads->disk_ops = reads->limited_ops =
        (uint32_t)max_u64(reads->disk_ops, min_u64(reads->bytes / PAGE, task->look_ups));
    task->requests = task->look_ups = task->changes = 0;
    if (route.entry == NULL)
        return;
    bill_begin_call(task, &call, &route);
    strays_pay_charge(&call, DIR_READ, task->charges[DIR_READ]);
    if (changes != 0 && route_has(&route, FD_COUNTED | FD_ON_OVERLAY))
        strays_pay_for_changes(&call, max_u64(changes, task->charges[DIR_WRITE].bytes));
    else
        strays_pay_charge(&call, DIR_WRITE, task->charges[DIR_WRITE]);
    bill_end_call(task, &call);
}

/* As in entry/blocking/copy.c. Returns 0 if it must go whole. */
static uint64_t wanted_part(struct task *task, const struct leg legs[DIRECTIONS])
{
    struct rlimit limit = {0};
    struct stat target = {0};
    uint64_t size = NO_SPLIT;
    struct route route;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (!bill_route(task, legs[dir].file, operation_of(dir), 0, &route))
            continue;
        if (route_reaches_disk(&route))
            return 0;
        if (route_is_paced(&route) || writeback_applies(&route))
            size = split_into_chunks(&route, min_u64(size, split_wanted_size(&route)));
    }

    const struct open_file *const to = legs[DIR_WRITE].file;

    prlimit(task->tid, RLIMIT_FSIZE, NULL, &limit);
    if (size == NO_SPLIT || limit.rlim_cur != RLIM_INFINITY || to == NULL || S_ISFIFO(to->type) ||
        !file_is_scheduled(legs[DIR_READ].file) || to->inode == legs[DIR_READ].file->inode ||
        (os_fstat(to->own_fd, &target) == 0 &&
         os_file_system_type(to->own_fd) != EXT4_SUPER_MAGIC &&
         (uint64_t)target.st_size > bill_position(task, to, legs[DIR_WRITE].run.end)))
        return 0;
    return max_u64(size, MIN_PART);
}

void billing_plan_copy(struct task *task)
{
    task->next_part = wanted_part(task, task->next);
}

static void prepare_part(struct task *task, bool was_free)
{
    const struct leg *const source = &task->done[DIR_READ];
    const uint64_t size = wanted_part(task, task->done);

    task->next_part = was_free && size != 0 ? min_u64(2 * task->part, LARGEST_FREE_PART) : size;
    if (!was_free)
        prepare_leg(
            task, &(struct leg){source->file, {min_u64(size, task->remainder), 0, source->run.end}},
            DIR_READ);
}

void billing_settle(struct task *task)
{
    struct route target;

    bill_read_meter(task);

    const bool is_clone = task->is_between_parts &&
                          task->charges[DIR_READ].bytes + task->charges[DIR_WRITE].bytes == 0 &&
                          bill_route(task, task->done[DIR_WRITE].file, OP_WRITE, 0, &target) &&
                          route_has(&target, FD_COUNTED);

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (task->requests != 0)
            settle_requests(task, dir);
        settle_leg(task, &task->done[dir], dir);
    }
    settle_strays(task);
    if (task->is_between_parts)
        prepare_part(task, is_clone);
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        prepare_leg(task, &task->next[dir], dir);
    if (task->closes && task->done[DIR_WRITE].file->own_fd >= 0)
        closing_begin_one(task->done[DIR_WRITE].file->own_fd);
}

bool billing_path(const struct task *task, int at, uint64_t address, char path[PATH_MAX])
{
    char name[PATH_MAX / 2] = "";
    /* The page after the string's own may not be there. */
    const size_t first = min_u64(PAGE - address % PAGE, sizeof name - 1);

    if (procfs_copy(task->tid, address, name, first) == first && strlen(name) == first)
        procfs_copy(task->tid, address + first, name + first, sizeof name - 1 - first);

    const struct procfs_path start = name[0] == '/'
                                         ? procfs_path(task->tid, "root", -1)
                                         : procfs_path(task->tid, at >= 0 ? "fd/" : "cwd", at);

    text_join(path, PATH_MAX, start.text, name[0] != '\0' && name[0] != '/' ? "/" : "", name, NULL);
    return name[0] != '\0';
}

static bool find_place(const struct task *task, char path[PATH_MAX], struct route *route)
{
    const struct file_call *const call = task->file_call;
    const bool has_name =
        billing_path(task, call->fd != 0 ? (int)task_argument(task, call->fd) : AT_FDCWD,
                     call->path != 0 ? task_argument(task, call->path) : 0, path);
    const int fd = has_name ? -1 : os_open(path, O_PATH, 0);
    const bool is_found =
        has_name ? classify_path(AT_FDCWD, path, route) : classify_place(fd, NULL, route);

    close(fd);
    if (!is_found || !classify_call(route, OP_WRITE, 0))
        return false;
    bill_note_route(task->host, route);
    return true;
}

void billing_settle_metadata(struct task *task)
{
    char path[PATH_MAX];
    struct route route;

    bill_read_meter(task);
    if (!find_place(task, path, &route))
        task->changes = 0;
    settle_strays(task);
}

void billing_await_freeing(struct task *task)
{
    char path[PATH_MAX];
    struct stat status;
    struct route route;
    struct call call;

    if (!find_place(task, path, &route))
        return;
    task->host->frees_at_once = !freeing_is_paced(&route);
    if (task->host->frees_at_once || lstat(path, &status) != 0 || status.st_nlink > 1)
        return;
    bill_begin_call(task, &call, &route);
    freeing_wait(&call);
    freeing_charge(&route, min_u64((uint64_t)status.st_blocks * SECTOR, (uint64_t)status.st_size));
    bill_end_call(task, &call);
}

void billing_settle_last(struct task *task)
{
    struct io_counts counts;

    billing_settle(task);
    if (task->is_last)
        tails_before_exit();
    if (task->ends_job && procfs_read_io(procfs_path(task->tid, "io", -1), &counts))
        ledger_close(process.domain.region->ledgers, process.ledger, counts.disk);
}
