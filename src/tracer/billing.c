/* What workers do for a task that makes file calls: the same as the library, on descriptors of our
 * own. A task waits before a read for the fetching of its pages, and otherwise in arrears. */
#include "cache/chunks.h"
#include "cache/disk_cache.h"
#include "cache/dropping.h"
#include "cache/scratch.h"
#include "cache/strays.h"
#include "cache/writeback.h"
#include "entry/closing.h"
#include "entry/step.h"
#include "entry/submission.h"
#include "tracer/tracer.h"

#include <unistd.h>

#define LARGEST_BATCH MIB
#define LARGE_FILE MIB
/* A reader that rests (tracer/resting.c) seldom gets through the first, or past the second. */
#define LEAST_CACHED (2 * MIB)
#define MOST_CACHED (16 * MIB)

static void begin(struct task *task, struct call *call, const struct route *route)
{
    call_begin_committed(call, route);
    call->interruptions = task->interruptions;
    call->may_hold_lock = task->host->shares_memory;
}

/* Counts the run's calls, if it has any. The first of them takes the blame for all the waiting. */
static void end(struct task *task, struct call *call, struct run run)
{
    task->held_for += call->outcome.queue_time;
    for (; run.calls != 0; run.calls--) {
        const struct outcome outcome = {run.bytes / run.calls, 1, task->held_for, 0};

        route_count(&call->route, &outcome, route_reaches_disk(&call->route));
        route_cannot_time(&call->route);
        run.bytes -= outcome.bytes;
        task->held_for = 0;
    }
    call_end(call);
}

static void choose_batch(struct open_file *file, const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});
    const bool yields = route_class_has(route, CLASS_FLOODS_YIELD | CLASS_DROPS);
    const bool is_limited = route_is_limited(route);
    uint64_t batch = yields && route->dir == DIR_WRITE ? chunks_stride(route).chunk : NEVER;

    if (route_reaches_disk(route) || route->state.plan % BY_FOREIGN_LINE >= CLASS_SLOTS ||
        (is_limited && !scheduler_limits_are_slack(process_scheduler(), &demand, os_now())))
        batch = 0;
    file->batch[route->dir] = (uint32_t)min_u64(batch, is_limited ? MIN_PART : LARGEST_BATCH);
    file->is_prepared[route->dir] =
        !yields || (route->dir == DIR_WRITE && !route_reaches_disk(route));
}

static void start_writeback(struct task *task, struct call *call, bool dirtied_nothing)
{
    const struct leg *const leg = &task->legs[DIR_WRITE];
    const uint64_t start =
        subtract_or_zero(bill_position(task, DIR_WRITE, leg->run.end), leg->run.bytes);

    /* What it dirtied before we saw it would go to the disk in one burst. */
    if (!atomic_exchange(&leg->file->was_written, true) && start != 0 &&
        (process.ledger->is_attached || task->has_rested) && !task->host->shares_memory &&
        route_has(&call->route, FD_COUNTED) && scratch_spares(&call->route) != SPARED) {
        const uint64_t unseen = residency_of(call->route.fd, (struct range){0, start}).dirty;

        /* Before the wait, in which the process could otherwise begin another rest. */
        call->route.entry->unflushed += (uint32_t)min_u64(unseen, GIB);
        leg->file->is_large |= call->route.entry->unflushed + leg->run.bytes >= LARGE_FILE;
        writeback_send_backlog(call);
        if (dropping_applies(&call->route))
            dropping_note_sent(&call->route, (struct range){0, start + leg->run.bytes});
    }
    writeback_after(&call->route, call,
                    &(struct buffered_io){leg->run.bytes, (int64_t)start, 0, dirtied_nothing});
}

static void settle_leg(struct task *task, enum direction dir)
{
    struct open_file *const file = task->legs[dir].file;
    const struct run run = task->legs[dir].run;
    const struct ticket moved = {(uint32_t)min_u64(run.bytes, MAX_TRANSFER), run.calls};
    struct charge *const charge = &task->charges[dir];
    const uint64_t reached = charge->bytes;
    struct route route;
    struct call call;

    if (run.calls == 0 || !bill_route(task, dir, operation_of(dir), run.bytes / run.calls, &route))
        return;
    /* Others may be waiting for a lock that the task has. So it pays for the kernel's readahead a
     * little at each call, as it uses that up. */
    if (dir == DIR_READ && task->host->shares_memory) {
        task->carried += reached;
        charge->bytes = min_u64(task->carried, max_u64(run.bytes * 5 / 4, task->carried / 256));
        task->carried -= charge->bytes;
    }

    struct demand debt = route_has(&route, FD_COUNTED) ? accounting_demand(&route, charge)
                                                       : route_demand(&route, moved);

    if (route_class_has(&route, CLASS_CHARGES_HITS))
        debt.limited = moved;
    begin(task, &call, &route);
    call.debt = demand_as_debt(debt);
    if (task->requests != 0)
        route_tally(&route, TALLY_AIO, run.bytes);
    else if (writeback_applies(&route) && !route_has(&route, FD_DIRECT))
        start_writeback(task, &call, task->part != 0 && reached == 0);
    call_pay(&call, call.debt);
    if (!route_reaches_disk(&route))
        route_count_disk_bytes(&route, reached);
    else if (dir == DIR_WRITE && route_class_has(&route, CLASS_YIELDS))
        disk_cache_after_write(&call);
    /* These went without their turn: requests, and what the kernel has read ahead by itself. */
    if ((route_reaches_disk(&route) ? task->requests != 0 : dir == DIR_READ) && reached != 0 &&
        chunks_yield(&route, task->requests != 0 ? NEVER : debt.disk.bytes))
        chunks_await(&call, debt.disk.bytes);
    /* A temporary file's writes are not paced, so watching them would gain nothing. */
    if ((dir == DIR_WRITE ? route.entry->unflushed >= LARGE_FILE && !scratch_is_spared(&route)
                          : route.entry->read_in_a_row >= LARGE_FILE) ||
        route_reaches_disk(&route) || task->requests != 0 || file->is_cached)
        file->is_large = task->host->needs_watching = true;
    choose_batch(file, &route);
    end(task, &call, run);
}

/* We know only how many were submitted, and what the kernel has counted since. */
static void add_requests(struct task *task, enum direction dir, uint64_t of_all)
{
    struct charge *const charge = &task->charges[dir];

    charge->disk_ops = charge->limited_ops =
        (uint32_t)max_u64(scale(task->requests, charge->bytes, of_all), 1);
    task->legs[dir].run = (struct run){charge->bytes, charge->disk_ops, 0};
}

/* Whether all that lies ahead is cached, and none of it is ours to drop. */
static bool is_cached_from(const struct route *route, uint64_t position)
{
    const struct range rest = {position,
                               min_u64(position + MOST_CACHED, readahead_file_size(route->fd))};

    return route->entry->last_own == 0 && range_length(rest) >= LEAST_CACHED &&
           residency_of(route->fd, rest).cached >= range_length(rest);
}

/* With it come as many more reads as the task has just made in a row, which then need no worker. */
static void prepare_read(struct task *task, struct call *call, uint64_t size)
{
    struct open_file *const file = task->legs[DIR_READ].file;
    const uint64_t position = bill_position(task, DIR_READ, task->next.end);
    const uint64_t most = task->next.calls != 0 ? file->batch[DIR_READ] : 0;
    const uint64_t ahead = min_u64(min_u64(2 * task->legs[DIR_READ].run.bytes, most),
                                   chunks_stride(&call->route).chunk);
    struct step step = {max_u64(ahead / size, 1) * size, (int64_t)position, .may_wait = true};

    file->is_cached =
        most == LARGEST_BATCH && size < MIN_PART && is_cached_from(&call->route, position);
    file->credit = (uint32_t)(file->is_cached ? most : step.length - size);
    if (file->is_cached)
        return;
    step_before(call, &step);
    /* The fetching was this thread's own. */
    call_pay(call,
             demand_as_debt(accounting_after(
                 &call->route, &(struct buffered_io){.offset = SHARED_OFFSET, .duration = NEVER})));
}

static void prepare(struct task *task, enum call_kind kind)
{
    const enum direction dir = kind == CALL_WRITE || kind == CALL_FLUSH ? DIR_WRITE : DIR_READ;
    const uint64_t size = min_u64(task->next.bytes, MAX_TRANSFER);
    struct route route;
    struct call call;

    if (!bill_route(task, dir, kind == CALL_FLUSH ? OP_SYNC : operation_of(dir), size, &route))
        return;
    choose_batch(task->legs[dir].file, &route);
    begin(task, &call, &route);
    if (kind == CALL_FLUSH) {
        submission_pay_flush(&route);
        if (task->number != SYS_sync_file_range)
            disk_cache_note_flush(&route);
    } else if (kind == CALL_PREFETCH) {
        if (route_is_paced(&route) && route_has(&route, FD_COUNTED) && task->next.end >= 0)
            step_fetch(&call, (uint64_t)task->next.end,
                       least_given(size, readahead_longest_hint(&route)));
    } else if (route_reaches_disk(&route)) {
        if (route_class_has(&route, CLASS_FLOODS_YIELD))
            chunks_await(&call, size);
    } else if (dir == DIR_READ && size != 0) {
        prepare_read(task, &call, size);
    }
    end(task, &call, (struct run){0});
}

/* What no call explains goes to the class of the latest file. */
static void settle_strays(struct task *task)
{
    const uint64_t changes = task->changes * BYTES_PER_CHANGE;
    struct charge *const reads = &task->charges[DIR_READ];
    struct route route;
    struct call call;

    /* Each block of metadata is a request of its own. */
    reads->disk_ops = reads->limited_ops =
        (uint32_t)max_u64(reads->disk_ops, min_u64(reads->bytes / PAGE, task->look_ups));
    task->requests = task->look_ups = task->changes = 0;
    if (!host_route(task->host, &route))
        return;
    begin(task, &call, &route);
    strays_pay_charge(&call, DIR_READ, *reads);
    if (changes != 0 && route_has(&route, FD_COUNTED | FD_ON_OVERLAY))
        strays_pay_for_changes(&call, max_u64(changes, task->charges[DIR_WRITE].bytes));
    else
        strays_pay_charge(&call, DIR_WRITE, task->charges[DIR_WRITE]);
    end(task, &call, (struct run){0});
}

/* Of a copy, or 0 if it must go whole. */
static uint64_t wanted_part(struct task *task)
{
    const struct leg *const legs = task->legs;
    uint64_t size = NO_SPLIT;
    struct route route;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (bill_route(task, dir, operation_of(dir), 0, &route))
            size = route_reaches_disk(&route) ? 0 : step_copy_part(&route, size);
    }
    return size != NO_SPLIT && legs[DIR_READ].file != NULL && legs[DIR_WRITE].file != NULL &&
                   step_may_split_copy(task->tid, legs[DIR_READ].file->own_fd,
                                       legs[DIR_WRITE].file->own_fd,
                                       bill_position(task, DIR_WRITE, legs[DIR_WRITE].run.end))
               ? size
               : 0;
}

/* A clone is charged nothing, and needs nothing fetched. */
static void prepare_part(struct task *task, bool was_charged)
{
    const uint64_t size = wanted_part(task);
    struct route target;
    const bool is_clone = !was_charged && bill_route(task, DIR_WRITE, OP_WRITE, 0, &target) &&
                          route_has(&target, FD_COUNTED);

    task->part = is_clone && size != 0 ? min_u64(2 * task->part, LARGEST_FREE_PART) : size;
    task->next = (struct run){min_u64(size, task->remainder), 0, task->legs[DIR_READ].run.end};
    if (!is_clone)
        prepare(task, CALL_READ);
}

/* For a call on a name, which says where the task's strays belong. */
static void note_place(struct task *task, const struct file_call *call)
{
    char path[PATH_MAX];
    struct route route;
    const bool has_name =
        bill_path(task, call->fd != 0 ? (int)task_argument(task, call->fd) : AT_FDCWD,
                  call->path != 0 ? task_argument(task, call->path) : 0, path);
    const int fd = has_name ? -1 : os_open(path, O_PATH, 0);
    const bool is_found =
        has_name ? classify_path(AT_FDCWD, path, &route) : classify_place(fd, NULL, &route);

    os_close(fd);
    if (!is_found || !classify_call(&route, OP_WRITE, 0)) {
        task->changes = 0;
        return;
    }
    host_note_route(task->host, &route);
    if (task->is_at_entry && freeing_is_paced(&route))
        freeing_charge(&route, freeing_before(AT_FDCWD, path, false, 0, &(struct route){0}));
    else if (task->is_at_entry)
        task->host->frees_at_once = true;
}

void billing_settle(struct task *task)
{
    const struct file_call *const call = task->file_call;
    const struct charge *const charges = task->charges;
    struct io_counts counts;

    /* This is no time to wait: a signal that came meanwhile would meet the copy's first part. */
    if (task->is_at_entry && call != NULL && call->kind == CALL_COPY) {
        task->part = wanted_part(task);
        return;
    }
    bill_read_meter(task);
    if (call != NULL && call->kind >= CALL_LOOK_UP)
        note_place(task, call);

    const uint64_t charged = charges[DIR_READ].bytes + charges[DIR_WRITE].bytes;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (task->requests != 0 && charges[dir].bytes != 0)
            add_requests(task, dir, charged);
        settle_leg(task, dir);
    }
    settle_strays(task);
    if (task->is_between_parts)
        prepare_part(task, charged != 0);
    else if (task->is_at_entry && call != NULL && call->kind < CALL_LOOK_UP)
        prepare(task, call->kind);
    if (task->closes && task->legs[DIR_WRITE].file->own_fd >= 0)
        closing_begin_one(task->legs[DIR_WRITE].file->own_fd);
    if (!task->is_last || !task->is_leaving)
        return;
    tails_before_exit();
    if (task->host->pid == process.ledger->command && !process.ledger->is_attached &&
        procfs_read_io(procfs_path(task->tid, "io", -1), &counts))
        ledger_close(process.domain.region->ledgers, process.ledger, counts.disk);
}
