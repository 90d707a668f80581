#include "support/simulator.h"

#include "control/depth.h"
#include "support/invariants.h"
#include "support/random.h"

#include <check.h>
#include <stdlib.h>
#include <string.h>

/* Of a stream's thread. */
#define COPY_RATE (4 * GIB)

struct sim *sim_new(const struct disk_model *model, const struct disk_model *speed)
{
    struct sim *const sim = aligned_alloc(_Alignof(struct sim), sizeof *sim);
    const struct device_config config = device_config_default(model);

    if (sim == NULL)
        abort();
    memset(sim, 0, sizeof *sim);
    sim->now = 1000 * SECOND;
    sim->oversleep = 60 * MICROSECOND;
    scheduler_init(&sim->control.scheduler);
    for (size_t i = 0; i < ARRAY_LENGTH(sim->disks); i++) {
        sim->disks[i] = (struct sim_disk){.speed = *speed, .slowdown = 1};
        scheduler_add_device(&sim->control.scheduler, &config, sim->now);
    }
    return sim;
}

void sim_free(struct sim *sim)
{
    free(sim);
}

uint16_t sim_add_class(struct sim *sim, uint16_t parent, uint32_t shares)
{
    const int id = scheduler_add_class(&sim->control.scheduler, parent);

    ck_assert_int_ne(id, NO_ROOM);
    class_at(&sim->control.scheduler, (size_t)id)->shares = shares;
    return (uint16_t)id;
}

void sim_limit(struct sim *sim, uint16_t class_id, enum limit_kind kind, uint64_t rate)
{
    struct limit_config config = class_at(&sim->control.scheduler, class_id)->limits.config;

    config.rate[kind] = rate;
    scheduler_set_limits(&sim->control.scheduler, class_id, &config, sim->now);
}

struct sim_job *sim_add_job(struct sim *sim, struct sim_job job)
{
    ck_assert_uint_lt(sim->job_count, MAX_JOBS);
    sim->jobs[sim->job_count] = job;
    return &sim->jobs[sim->job_count++];
}

double sim_disk_seconds(const struct sim_totals *totals, const struct disk_model *model)
{
    double seconds = 0;

    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        seconds += (double)totals->ops[dir] / (double)model->iops[dir] +
                   (double)totals->bytes[dir] / (double)model->bandwidth[dir];
    return seconds;
}

static void push_event(struct sim *sim, struct sim_event event)
{
    size_t at = sim->event_count++;

    if (at == MAX_EVENTS)
        abort();
    for (; at > 0 && sim->events[(at - 1) / 2].at > event.at; at = (at - 1) / 2)
        sim->events[at] = sim->events[(at - 1) / 2];
    sim->events[at] = event;
}

static struct sim_event pop_event(struct sim *sim)
{
    const struct sim_event first = sim->events[0];
    const struct sim_event last = sim->events[--sim->event_count];
    size_t at = 0;

    for (size_t child = 1; child < sim->event_count; at = child, child = 2 * at + 1) {
        child += child + 1 < sim->event_count && sim->events[child + 1].at < sim->events[child].at;
        if (sim->events[child].at >= last.at)
            break;
        sim->events[at] = sim->events[child];
    }
    sim->events[at] = last;
    return first;
}

static void count(struct sim_totals *totals, const struct demand *demand, uint64_t waited,
                  uint64_t in_disk)
{
    totals->ops[demand_direction(demand)]++;
    totals->bytes[demand_direction(demand)] += demand->disk.bytes;
    totals->longest_wait = max_u64(totals->longest_wait, waited);
    totals->longest_in_disk = max_u64(totals->longest_in_disk, in_disk);
}

/* Streams and logs each have a part of the disk to themselves. */
static uint64_t next_offset(struct sim *sim, struct sim_job *job, uint32_t bytes)
{
    if (!job->streams && !job->commits)
        return random_between(&sim->random, 0, MIB) * 16 * KIB;
    job->offset += bytes;
    return (uint64_t)(job - sim->jobs + 1) * 1024 * GIB + job->offset - bytes;
}

/* Returns when it will be done. */
static uint64_t start_io(struct sim *sim, struct sim_request request, struct sim_io io)
{
    struct sim_disk *const disk = &sim->disks[request.demand.device];
    const uint64_t done = sim_disk_start(disk, io, sim->now);

    request.io = io;
    request.sent = sim->now;
    push_event(sim, (struct sim_event){done, SIM_DISK_DONE, request});
    sim->most_in_disk = (unsigned)max_u64(sim->most_in_disk, ++sim->in_disk);
    return done;
}

/* A reader asks for only so much more than it has had. */
static void continue_stream(struct sim *sim, struct sim_request request)
{
    struct sim_job *const job = request.job;
    const struct stride stride = control_stride(&sim->control, &request.demand);

    struct estimator *const estimator = &control_of_disk(&sim->control, job->device)->estimator;

    const uint64_t flush_in = estimator_flush_due_in(estimator);

    if (request.io.bytes != 0 && request.demand.is_write && !job->cannot_flush &&
        flush_in != NEVER) {
        estimator->own_flushes++;
        push_event(sim, (struct sim_event){sim->now + flush_in, SIM_FLUSH, request});
        return;
    }
    job->awaits_reading = job->unread > stride.window;
    if (!job->awaits_reading)
        push_event(sim, (struct sim_event){sim->now + job->think_time +
                                               scale(request.io.bytes, SECOND, COPY_RATE),
                                           SIM_SUBMIT, request});
}

static void send_to_disk(struct sim *sim, struct sim_request request)
{
    struct sim_job *const job = request.job;
    const enum direction dir = demand_direction(&request.demand);
    const uint64_t largest =
        job->streams ? sim_disk_sample(&sim->disks[job->device], 0).largest_request : NEVER;
    uint32_t left = request.demand.disk.bytes;
    uint64_t done = 0;

    if (job->hangs)
        return;
    do {
        const uint32_t bytes = (uint32_t)min_u64(left, largest);

        done = max_u64(done,
                       start_io(sim, request,
                                (struct sim_io){dir, next_offset(sim, job, bytes), bytes, false}));
        left -= bytes;
    } while (left != 0);
    count(&job->totals, &request.demand, sim->now - request.arrived, done - sim->now);
    count(&sim->totals, &request.demand, sim->now - request.arrived, done - sim->now);
    job->totals.longest_gap = max_u64(job->totals.longest_gap, sim->now - job->last_grant);
    job->last_grant = sim->now;
    if (job->streams) {
        job->unread += dir == DIR_READ ? request.demand.disk.bytes : 0;
        request.io.bytes = request.demand.disk.bytes;
        continue_stream(sim, request);
    }
}

static void take_samples(struct sim *sim, const struct demand *demand)
{
    const uint64_t due = control_samples_due(&sim->control, demand, sim->now);

    for (size_t i = 0; i < ARRAY_LENGTH(sim->disks); i++) {
        const struct disk_sample sample = sim_disk_sample(&sim->disks[i], sim->now);

        if (due >> i & 1) {
            control_report(&sim->control, i, sim->disks[i].hides_counters ? NULL : &sample,
                           sim->now);
            sim->samples_taken++;
        }
    }
}

static void grant_all(struct sim *sim)
{
    struct alarm alarm;

    take_samples(sim, NULL);
    for (uint16_t slot; (slot = control_grant_next(&sim->control, sim->now, &alarm)) != 0;) {
        struct sim_request *const request = &sim->waiting[slot];

        if (scheduler_collect(&sim->control.scheduler, request->id, &request->grant) !=
            QUEUE_GRANTED)
            ck_abort_msg("slot %u was granted, but could not be collected", slot);
        send_to_disk(sim, *request);
    }
    sim->wake_at = min_u64(alarm.at, sim->now + WATCHDOG) + sim->oversleep;
}

static void submit(struct sim *sim, struct sim_job *job)
{
    struct control *const control = &sim->control;
    const bool writes = random_between(&sim->random, 1, 100) <= job->write_percent;
    const struct ticket ticket = {
        (uint32_t)random_between(&sim->random, job->bytes, max_u64(job->bytes, job->most_bytes)),
        1};
    struct sim_request request = {
        .job = job,
        .demand = {ticket, ticket, job->class_id, job->device, writes, job->is_unannounced,
                   job->yields ? YIELD_REQUEST : YIELD_NONE, .holds_lock = job->holds_lock},
        .arrived = sim->now,
    };

    if (job->streams) {
        request.demand.disk.bytes = control_stride(control, &request.demand).chunk;
        request.demand.limited = (struct ticket){0};
        request.demand.is_debt = true;
        request.demand.yielding = YIELD_START;
    }
    if (job->is_paused) {
        job->active--;
    } else if (job->is_outsider ||
               control_try_admit(control, &request.demand, sim->now, &request.grant)) {
        send_to_disk(sim, request);
    } else {
        take_samples(sim, &request.demand);
        if (control_submit(control, &request.demand, &job->queues[writes], (struct owner){0},
                           sim->now, &request.id, &request.grant) == QUEUE_GRANTED)
            send_to_disk(sim, request);
        else
            sim->waiting[request.id.slot] = request;
        grant_all(sim);
    }
}

static void time_for_target(struct sim *sim, const struct sim_job *job, uint64_t latency)
{
    struct scheduler *const scheduler = &sim->control.scheduler;
    struct disk_control *const disk = control_of_disk(&sim->control, job->device);

    if (class_at(scheduler, job->class_id)->target_of != 0 &&
        targets_note_call(scheduler, disk->targets, job->class_id,
                          (struct timed_call){latency, job->commits}, sim->now))
        sim->warnings +=
            targets_review(scheduler, disk->targets, job->class_id, latency,
                           depth_ample_goal(&disk->estimator), sim->now) != TARGET_NO_NEWS;
}

static void notice(struct sim *sim, struct sim_request request)
{
    struct sim_job *const job = request.job;
    /* A timed job must not fall into step with the disk. */
    const uint64_t away =
        job->is_timed ? random_between(&sim->random, 0, 2 * job->think_time) : job->think_time;

    if (!job->is_outsider &&
        control_release(&sim->control, &request.demand, &request.grant, sim->now)) {
        take_samples(sim, &request.demand);
        grant_all(sim);
    }
    time_for_target(sim, job, sim->now - request.arrived);
    push_event(sim, (struct sim_event){sim->now + away, SIM_SUBMIT, request});
}

static void complete(struct sim *sim, struct sim_request request)
{
    struct sim_disk *const disk = &sim->disks[request.demand.device];
    struct sim_job *const job = request.job;
    const uint64_t period = max_u64(disk->notice_period, 1);

    sim->in_disk--;
    sim_disk_finish(disk, request.io, sim->now - request.sent);
    if (job->streams) {
        job->unread -= request.io.dir == DIR_READ ? request.io.bytes : 0;
        request.io.bytes = 0;
        if (request.io.is_flush) {
            take_samples(sim, &request.demand);
            estimator_note_own_flush(&control_of_disk(&sim->control, job->device)->estimator,
                                     sim->now - request.sent, sim->now);
        }
        if (job->awaits_reading || request.io.is_flush)
            continue_stream(sim, request);
    } else if (job->commits && disk->cache != 0 && !request.io.is_flush) {
        start_io(sim, request, (struct sim_io){.dir = DIR_WRITE, .is_flush = true});
    } else {
        if (job->is_timed && sim->sample_count < MAX_SAMPLES)
            sim->samples[sim->sample_count++] = sim->now - request.arrived;
        push_event(sim,
                   (struct sim_event){divide_up(sim->now + disk->notice_delay, period) * period,
                                      SIM_NOTICED, request});
    }
}

static int compare_samples(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

uint64_t sim_p99(struct sim *sim)
{
    ck_assert_uint_gt(sim->sample_count, 0);
    qsort(sim->samples, sim->sample_count, sizeof sim->samples[0], compare_samples);
    return sim->samples[sim->sample_count * 99 / 100];
}

static void check_invariants(struct sim *sim)
{
    const char *const broken = broken_invariant(&sim->control.scheduler);

    if (broken != NULL)
        ck_abort_msg("at %llu ns it is not so that %s", (unsigned long long)sim->now, broken);
}

void sim_run(struct sim *sim, uint64_t duration)
{
    const uint64_t end = sim->now + duration;

    sim->totals = (struct sim_totals){0};
    sim->most_in_disk = sim->in_disk;
    sim->sample_count = sim->samples_taken = 0;
    for (struct sim_job *job = sim->jobs; job < sim->jobs + sim->job_count; job++) {
        job->totals = (struct sim_totals){0};
        job->last_grant = sim->now;
        for (; !job->is_paused && job->active < job->depth; job->active++)
            push_event(sim, (struct sim_event){.at = sim->now, .request.job = job});
    }
    grant_all(sim);
    for (size_t step = 0;; step++) {
        /* A prime, so as not to fall in with the period of a workload. */
        if (step % 251 == 0)
            check_invariants(sim);

        const uint64_t next_event = sim->event_count > 0 ? sim->events[0].at : NEVER;

        sim->now = min_u64(min_u64(next_event, sim->wake_at), end);
        if (sim->now == end)
            break;
        if (sim->now != next_event) {
            grant_all(sim);
            continue;
        }

        const struct sim_event event = pop_event(sim);

        if (event.kind == SIM_DISK_DONE)
            complete(sim, event.request);
        else if (event.kind == SIM_FLUSH)
            start_io(sim, event.request, (struct sim_io){.dir = DIR_WRITE, .is_flush = true});
        else if (event.kind == SIM_NOTICED)
            notice(sim, event.request);
        else
            submit(sim, event.request.job);
    }
    for (struct sim_job *job = sim->jobs; job < sim->jobs + sim->job_count; job++)
        job->totals.longest_gap = max_u64(job->totals.longest_gap, end - job->last_grant);
}
