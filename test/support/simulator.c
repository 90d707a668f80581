#include "support/simulator.h"

#include "core/looking.h"
#include "core/targets.h"
#include "core/yield.h"
#include "support/invariants.h"
#include "support/random.h"

#include <check.h>
#include <stdlib.h>

struct sim *sim_new(const struct disk_model *model, const struct disk_model *speed)
{
    struct sim *const sim = calloc(1, sizeof *sim);
    const struct device_config config = device_config_default(model);

    if (sim == NULL)
        abort();
    sim->now = 1000 * SECOND;
    sim->oversleep = sim->wake_up = 60 * MICROSECOND;
    scheduler_init(&sim->scheduler);
    for (size_t i = 0; i < ARRAY_LENGTH(sim->disks); i++) {
        sim->disks[i] = (struct sim_disk){.speed = *speed, .slowdown = 1};
        scheduler_add_device(&sim->scheduler, &config, sim->now);
    }
    return sim;
}

void sim_free(struct sim *sim)
{
    free(sim);
}

uint16_t sim_add_class(struct sim *sim, uint16_t parent, uint32_t shares)
{
    const int id = scheduler_add_class(&sim->scheduler, parent);

    ck_assert_int_ne(id, NO_ROOM);
    class_at(&sim->scheduler, (size_t)id)->shares = shares;
    return (uint16_t)id;
}

void sim_limit(struct sim *sim, uint16_t class_id, enum limit_kind kind, uint64_t rate)
{
    struct limit_config config = class_at(&sim->scheduler, class_id)->limits.config;

    config.rate[kind] = rate;
    scheduler_set_limits(&sim->scheduler, class_id, &config, sim->now);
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

static void sample(struct sim *sim, const struct sim_request *request, uint64_t done)
{
    if (request->job->is_timed && sim->sample_count < MAX_SAMPLES)
        sim->samples[sim->sample_count++] = done - request->arrived;
}

static void send_to_disk(struct sim *sim, struct sim_request request)
{
    struct sim_disk *const disk = &sim->disks[request.demand.device];
    struct sim_job *const job = request.job;
    struct sim_totals one = {0};

    if (job->hangs)
        return;
    count(&one, &request.demand, 0, 0);
    if (disk->free_at < (double)sim->now) {
        disk->free_at = (double)(sim->now + disk->restart_time);
        disk->restarted_at = sim->now;
    }
    disk->free_at += sim_disk_seconds(&one, &disk->speed) * disk->slowdown * (double)SECOND;

    const uint64_t done = (uint64_t)disk->free_at + 1 + disk->base_latency;
    uint64_t seen = done + disk->notice_delay;

    if (disk->notice_period != 0)
        seen = divide_up(seen, disk->notice_period) * disk->notice_period;
    count(&job->totals, &request.demand, sim->now - request.arrived, done - sim->now);
    count(&sim->totals, &request.demand, sim->now - request.arrived, done - sim->now);
    job->totals.longest_gap = max_u64(job->totals.longest_gap, sim->now - job->last_grant);
    job->last_grant = sim->now;
    sim->most_in_disk = (unsigned)max_u64(sim->most_in_disk, ++sim->in_disk);
    if (disk->restart_time == 0)
        sample(sim, &request, done);
    request.sent = sim->now;
    if (disk->has_counters) {
        disk->counters.in_flight++;
        push_event(sim, (struct sim_event){done - 1, SIM_DISK_DONE, request});
    }
    push_event(sim, (struct sim_event){seen, SIM_NOTICED, request});
    if (job->starts_pieces)
        push_event(sim, (struct sim_event){sim->now + job->think_time, SIM_SUBMIT, request});
}

static void count_in_kernel(struct sim *sim, const struct sim_request *request)
{
    struct disk_reading *const counters = &sim->disks[request->demand.device].counters;

    counters->in_flight--;
    counters->requests++;
    counters->bytes += request->demand.disk.bytes;
    counters->latency += sim->now - request->sent;
}

static void look(struct sim *sim, struct occasion occasion)
{
    const uint64_t due = looking_due(&sim->scheduler, occasion, sim->now);

    for (size_t i = 0; i < ARRAY_LENGTH(sim->disks); i++) {
        const struct sim_disk *const disk = &sim->disks[i];
        struct disk_reading reading = disk->counters;

        if (!(due >> i & 1) || !(disk->has_counters || disk->hides_counters))
            continue;
        reading.at = sim->now;
        reading.latency -= reading.latency % MILLISECOND;
        reading.largest_request = 4 * MIB;
        reading.virtqueue = disk->virtqueue;
        looking_report(&sim->scheduler, i, disk->has_counters ? &reading : NULL, sim->now);
        sim->looks++;
    }
}

static void grant_all(struct sim *sim)
{
    struct alarm alarm;

    look(sim, (struct occasion){0});
    for (uint16_t slot; (slot = scheduler_grant_next(&sim->scheduler, sim->now, &alarm)) != 0;) {
        struct sim_request *const request = &sim->waiting[slot];

        if (scheduler_collect(&sim->scheduler, request->id, &request->grant) != QUEUE_GRANTED)
            ck_abort_msg("slot %u was granted, but could not be collected", slot);
        if (request->job->blocks)
            push_event(sim, (struct sim_event){sim->now + sim->wake_up, SIM_WOKEN, *request});
        else
            send_to_disk(sim, *request);
    }
    sim->wake_at = min_u64(alarm.at, sim->now + WATCHDOG) + sim->oversleep;
}

/* The first of equal parts. */
static struct ticket next_part(struct sim *sim, struct sim_job *job, const struct demand *call)
{
    if (job->unsent == 0)
        job->unsent = call->disk.bytes;

    const uint64_t parts =
        divide_up(job->unsent, scheduler_part_size(&sim->scheduler, call, sim->now));
    const struct ticket part = {(uint32_t)divide_up(job->unsent, parts), 1};

    job->unsent -= part.bytes;
    return part;
}

static void submit(struct sim *sim, struct sim_job *job)
{
    const bool writes = random_between(&sim->random, 1, 100) <= job->write_percent;
    const struct ticket ticket = {
        (uint32_t)random_between(&sim->random, job->bytes, max_u64(job->bytes, job->most_bytes)),
        1};
    struct sim_request request = {
        .job = job,
        .demand = {ticket, ticket, job->class_id, job->device, writes, job->is_unannounced,
                   job->yields ? YIELD_REQUEST : YIELD_NONE},
        .arrived = sim->now,
    };

    if (job->blocks)
        request.demand.disk = request.demand.limited = next_part(sim, job, &request.demand);
    if (job->starts_pieces) {
        request.demand.disk.bytes = yield_stride(device_at(&sim->scheduler, job->device)).piece;
        request.demand.limited = (struct ticket){0};
        request.demand.is_debt = true;
        request.demand.yielding = YIELD_START;
    }
    if (job->is_flushing)
        targets_expect_flush(&sim->scheduler, job->device, job->class_id, sim->now);
    if (job->is_paused) {
        job->active--;
    } else if (job->is_outsider ||
               scheduler_try_admit(&sim->scheduler, &request.demand, sim->now, &request.grant) ||
               scheduler_try_admit_limited(&sim->scheduler, &request.demand, sim->now,
                                           &request.grant)) {
        send_to_disk(sim, request);
    } else {
        look(sim, (struct occasion){&request.demand, false});
        if (scheduler_submit(&sim->scheduler, &request.demand, &job->queues[writes],
                             (struct owner){0}, sim->now, &request.id,
                             &request.grant) == QUEUE_GRANTED)
            send_to_disk(sim, request);
        else
            sim->waiting[request.id.slot] = request;
        grant_all(sim);
    }
}

static enum successor leave(struct sim *sim, const struct sim_request *request)
{
    struct sim_job *const job = request->job;
    struct habit *const habit = &job->queues[demand_direction(&request->demand)].habit;
    const enum successor successor = habit_expect(
        habit,
        (struct ended_request){request->grant.at, job->unsent != 0, request->grant.has_long_turn},
        sim->now);

    habit_note_leaving(habit, sim->now);
    return successor;
}

static uint64_t time_away(struct sim *sim, struct sim_job *job)
{
    if (job->unsent != 0)
        return 0;
    if (job->pause_every != 0 && ++job->calls % job->pause_every == 0)
        return job->pause;
    /* A timed job must not fall into step with the disk. */
    return job->is_timed ? random_between(&sim->random, 0, 2 * job->think_time) : job->think_time;
}

static void complete(struct sim *sim, struct sim_request request)
{
    struct sim_job *const job = request.job;
    const enum successor successor = job->blocks ? leave(sim, &request) : SUCCESSOR_NONE;
    const uint64_t latency = sim->now - request.arrived;
    const bool was_slow = sim->disks[job->device].has_counters && request.grant.lease.weight != 0 &&
                          sim->now > request.grant.at + SLOW_COMPLETION;

    sim->in_disk--;
    if (job->starts_pieces)
        return;
    if (!job->is_outsider &&
        (scheduler_release(&sim->scheduler, &request.demand, &request.grant) || was_slow)) {
        look(sim, (struct occasion){&request.demand, true});
        scheduler_note_completion(&sim->scheduler, &request.demand, &request.grant, sim->now);
        if (successor != SUCCESSOR_NONE)
            scheduler_keep_room(&sim->scheduler, &request.demand, &request.grant, sim->now);
        grant_all(sim);
    }

    if (class_at(&sim->scheduler, job->class_id)->target_of != 0 &&
        targets_note_call(&sim->scheduler, job->device, job->class_id,
                          (struct timed_call){latency, job->is_flushing}, sim->now))
        sim->warnings += targets_review(&sim->scheduler, job->device, job->class_id, latency,
                                        sim->now) != TARGET_NO_NEWS;
    push_event(sim, (struct sim_event){sim->now + time_away(sim, job), SIM_SUBMIT, request});
}

static void notice(struct sim *sim, struct sim_request request)
{
    const struct sim_disk *const disk = &sim->disks[request.demand.device];

    if (disk->restart_time != 0) {
        if (request.sent >= disk->restarted_at && disk->free_at >= (double)sim->now) {
            push_event(sim, (struct sim_event){(uint64_t)disk->free_at + 1, SIM_NOTICED, request});
            return;
        }
        sample(sim, &request, sim->now);
    }
    complete(sim, request);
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
    const char *const broken = broken_invariant(&sim->scheduler);

    if (broken != NULL)
        ck_abort_msg("at %llu ns it is not so that %s", (unsigned long long)sim->now, broken);
}

void sim_run(struct sim *sim, uint64_t duration)
{
    const uint64_t end = sim->now + duration;

    sim->totals = (struct sim_totals){0};
    sim->most_in_disk = sim->in_disk;
    sim->sample_count = sim->looks = 0;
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
            count_in_kernel(sim, &event.request);
        else if (event.kind == SIM_WOKEN)
            send_to_disk(sim, event.request);
        else if (event.kind == SIM_NOTICED)
            notice(sim, event.request);
        else
            submit(sim, event.request.job);
    }
    for (struct sim_job *job = sim->jobs; job < sim->jobs + sim->job_count; job++)
        job->totals.longest_gap = max_u64(job->totals.longest_gap, end - job->last_grant);
}
