/* A job that yields beside its neighbours, on each kind of bench/steady-disk and a few more. */
#include "support/simulator.h"
#include "support/suite.h"

#include <string.h>

#define US MICROSECOND
#define MS MILLISECOND
#define SPEED(iops, mib) .speed = {{iops, iops}, {(mib)*MIB, (mib)*MIB}}, .slowdown = 1

/* The least speed is a part of the medium's, from which small requests and the neighbour take some.
 */
static const struct kind {
    const char *name;
    struct sim_disk disk;
    uint64_t rate; /* of the neighbour's calls */
    uint64_t most_added;
    double least_speed;
} kinds[] = {
    {"cloud",
     {SPEED(3000, 125), .takes_larger_term = true, .base_latency = 600 * US},
     100,
     1500 * US,
     0.9},
    {"credit",
     {SPEED(3000, 125), .takes_larger_term = true, .base_latency = 600 * US, .credit = SECOND},
     100,
     2 * MS,
     0.9},
    {"remote",
     {SPEED(6000, 200), .takes_larger_term = true, .base_latency = 4 * MS},
     100,
     4 * MS,
     0.85},
    {"sata", {SPEED(40000, 400), .base_latency = 150 * US}, 100, 2 * MS, 0.85},
    {"nvme", {SPEED(400000, 2500), .base_latency = 60 * US}, 100, 2 * MS, 0.9},
    {"cached", {SPEED(10000, 200), .base_latency = 170 * US, .cache = 320 * MS}, 100, 2 * MS, 0.68},
    {"fast and cached",
     {SPEED(200000, 1500), .base_latency = 60 * US, .cache = 200 * MS},
     100,
     2 * MS,
     0.85},
    {"cached until a flush",
     {SPEED(200000, 400), .base_latency = 100 * US, .cache = 1, .flush_rate = GIB},
     100,
     3 * MS,
     0.8},
    {"slow to flush",
     {SPEED(10000, 200), .base_latency = 3 * MS, .cache = 320 * MS},
     100,
     7 * MS,
     0.55},
    /* A stream keeps only one channel busy unless it queues a whole stripe on each. */
    {"striped",
     {SPEED(12000, 240), .takes_larger_term = true, .base_latency = 270 * US, .channels = 8},
     100,
     3 * MS,
     0.11},
    /* Over twenty seconds, the speed is anywhere from a quarter to three fifths. */
    {"hdd",
     {SPEED(20000, 150), .base_latency = 170 * US, .cache = 106 * MS, .seek = 7 * MS},
     20,
     50 * MS,
     0.25},
    /* In chunks of the least size, these would give a third and a half of their bandwidth. */
    {"short of operations",
     {SPEED(1500, 250), .takes_larger_term = true, .base_latency = 600 * US},
     100,
     2 * MS,
     0.75},
    {"short of operations, and slow",
     {SPEED(1000, 100), .takes_larger_term = true, .base_latency = 600 * US},
     100,
     2500 * US,
     0.75},
    /* A longer chunk would only make others wait longer. */
    {"short of bandwidth",
     {SPEED(3000, 20), .takes_larger_term = true, .base_latency = 600 * US},
     20,
     15 * MS,
     0.8},
    /* Only a flush that follows another's is quick. */
    {"cached until a costly flush",
     {SPEED(200000, 800), .base_latency = 70 * US, .cache = 1, .flush_rate = GIB,
      .flush_overhead = 550 * US},
     100,
     6 * MS,
     0.5},
    /* One chunk outlasts the goal. */
    {"slow and cached",
     {SPEED(10000, 50), .base_latency = 600 * US, .cache = 300 * MS},
     50,
     9 * MS,
     0.6},
};

enum {
    KINDS = ARRAY_LENGTH(kinds),
};

static const struct kind *kind_named(const char *name)
{
    size_t index = 0;

    while (index < KINDS && strcmp(kinds[index].name, name) != 0)
        index++;
    ck_assert_uint_lt(index, KINDS);
    return &kinds[index];
}

static struct sim *new_sim(const struct kind *kind)
{
    struct sim *const sim = sim_new(NULL, &kind->disk.speed);

    sim->disks[0] = kind->disk;
    class_at(&sim->control.scheduler, CLASS_DEFAULT)->yield.is_asked_for = true;
    return sim;
}

static struct sim_job *add_stream(struct sim *sim, bool writes)
{
    return sim_add_job(sim, (struct sim_job){.class_id = CLASS_DEFAULT,
                                             .depth = 1,
                                             .streams = true,
                                             .write_percent = writes ? 100 : 0,
                                             .think_time = 20 * US});
}

static struct sim_job *add_database(struct sim *sim, const struct kind *kind, bool commits)
{
    return sim_add_job(sim, (struct sim_job){.depth = 4,
                                             .bytes = 8 * KIB,
                                             .write_percent = commits ? 100 : 0,
                                             .commits = commits,
                                             .is_outsider = true,
                                             .is_timed = true,
                                             .think_time = 4 * SECOND / kind->rate});
}

static struct sim_job *add_serial_reader(struct sim *sim)
{
    return sim_add_job(
        sim,
        (struct sim_job){.depth = 1, .bytes = 4 * KIB, .is_outsider = true, .think_time = 20 * US});
}

/* As a part of the medium's. */
static double run_for_speed(struct sim *sim, const struct sim_job *job, uint64_t seconds)
{
    sim_run(sim, seconds * SECOND);
    return (double)(job->totals.bytes[DIR_READ] + job->totals.bytes[DIR_WRITE]) /
           (double)(seconds * sim->disks[0].speed.bandwidth[DIR_READ]);
}

START_TEST(a_database_keeps_its_latency_and_the_job_its_speed)
{
    const struct kind *const kind = &kinds[_i % KINDS];
    struct sim *const sim = new_sim(kind);

    add_database(sim, kind, _i / KINDS % 2);
    sim_run(sim, 10 * SECOND);

    const uint64_t idle = sim_p99(sim);
    const double speed = run_for_speed(sim, add_stream(sim, _i / KINDS / 2), 20);

    ck_assert_msg(sim_p99(sim) <= idle + kind->most_added && speed >= kind->least_speed,
                  "%s: the p99 is %g ms, against %g idle, at a speed of %g", kind->name,
                  (double)sim_p99(sim) / 1e6, (double)idle / 1e6, speed);
    sim_free(sim);
}
END_TEST

START_TEST(a_job_alone_keeps_its_speed)
{
    struct sim *const sim = new_sim(&kinds[_i % KINDS]);

    assert_between(run_for_speed(sim, add_stream(sim, _i / KINDS), 20), 0.95, 1.06);
    sim_free(sim);
}
END_TEST

/* It is there from the start, or comes while the job runs. */
START_TEST(a_neighbour_with_one_request_in_flight_keeps_its_speed)
{
    struct sim *const sim = new_sim(&kinds[_i % KINDS]);
    struct sim_job *const reader = add_serial_reader(sim);

    sim_run(sim, 2 * SECOND);
    sim_run(sim, SECOND);

    const double alone = (double)reader->totals.ops[DIR_READ];
    const struct sim_job *const job = add_stream(sim, false);

    reader->is_paused = _i >= KINDS;
    sim_run(sim, SECOND);
    reader->is_paused = false;
    sim_run(sim, SECOND);
    assert_between(run_for_speed(sim, job, 4), 0.03, 1);
    assert_between((double)reader->totals.ops[DIR_READ] / 4, 0.8 * alone, 1.05 * alone);
    sim_free(sim);
}
END_TEST

START_TEST(a_job_with_a_lock_does_not_pause)
{
    struct sim *const sim = new_sim(kind_named("cloud"));
    struct sim_job *const job = add_stream(sim, true);

    add_serial_reader(sim);
    assert_between(run_for_speed(sim, job, 4), 0.1, 0.45);
    job->holds_lock = true;
    assert_between(run_for_speed(sim, job, 4), 0.65, 1);
    sim_free(sim);
}
END_TEST

/* Its requests are in flight, but hardly ever in the queue. */
START_TEST(a_busy_neighbour_on_a_distant_disk_leaves_the_job_its_speed)
{
    struct kind busy = *kind_named("remote");
    struct sim *const sim = new_sim(&busy);

    busy.rate = 300;
    add_database(sim, &busy, false);
    assert_between(run_for_speed(sim, add_stream(sim, false), 120), 0.89, 1);
    assert_between(sim_p99(sim), 0, 8 * MS);
    sim_free(sim);
}
END_TEST

/* As before Linux 6.10. */
START_TEST(a_count_that_omits_the_queue_still_keeps_it_short)
{
    struct sim *const sim = new_sim(kind_named("cloud"));

    sim->disks[0].most_counted = 1;
    add_database(sim, kind_named("cloud"), true);
    assert_between(run_for_speed(sim, add_stream(sim, true), 20), 0.85, 1);
    assert_between(sim_p99(sim), 0, 6 * MS);
    sim_free(sim);
}
END_TEST

/* As on a raw device. */
START_TEST(the_price_alone_keeps_a_cache_short)
{
    struct sim *const sim = new_sim(kind_named("cached"));
    struct sim_job *const job = add_stream(sim, true);

    job->cannot_flush = true;
    add_database(sim, kind_named("cached"), true);
    assert_between(run_for_speed(sim, job, 20), 0.68, 1);
    assert_between(sim_p99(sim), 0, 2500 * US);
    sim_free(sim);
}
END_TEST

static const char *const cached_kinds[] = {"cached",
                                           "fast and cached",
                                           "cached until a flush",
                                           "slow to flush",
                                           "hdd",
                                           "cached until a costly flush",
                                           "slow and cached"};

/* With the cache full, a commit would wait for 100 ms or more. */
START_TEST(a_database_that_commits_once_a_second_is_spared)
{
    const struct kind *const kind = kind_named(cached_kinds[_i]);
    struct sim *const sim = new_sim(kind);
    struct sim_job *const database = add_database(sim, kind, true);

    database->depth = 1;
    database->think_time = SECOND;

    const struct sim_job *const job = add_stream(sim, true);

    sim_run(sim, 10 * SECOND);

    const double speed = run_for_speed(sim, job, 40);

    ck_assert_msg(sim_p99(sim) <= 10 * MS + kind->most_added && speed >= kind->least_speed,
                  "%s: the p99 is %g ms, at a speed of %g", kind->name, (double)sim_p99(sim) / 1e6,
                  speed);
    sim_free(sim);
}
END_TEST

START_TEST(flushes_that_are_late_by_themselves_do_not_starve_the_job)
{
    const struct kind *const kind = kind_named(cached_kinds[_i]);
    struct sim *const sim = new_sim(kind);

    sim->disks[0].flush_spike = 5 * MS;
    add_database(sim, kind, true);
    assert_between(run_for_speed(sim, add_stream(sim, true), 20), 0.5, 1);
    assert_between(sim_p99(sim), 0, 10 * MS);
    sim_free(sim);
}
END_TEST

START_TEST(the_job_is_soon_back_at_speed_after_a_stall)
{
    const struct kind *const kind = kind_named(cached_kinds[_i]);
    struct sim *const sim = new_sim(kind);
    const struct sim_job *const job = add_stream(sim, true);
    double after = 0;

    add_database(sim, kind, true);
    for (int stalls = 0; stalls < 8; stalls++) {
        sim_run(sim, 2 * SECOND);
        sim->disks[0].base_latency = 50 * MS;
        sim_run(sim, 100 * MS);
        sim->disks[0].base_latency = kind->disk.base_latency;
        sim_run(sim, 500 * MS);
        after += run_for_speed(sim, job, 1) / 8;
    }
    assert_between(after, 0.8 * kind->least_speed, 1);
    sim_free(sim);
}
END_TEST

/* The spell comes at each point of the wait that follows a failed trial of a still longer one. */
START_TEST(a_longer_chunk_is_soon_back_after_a_slow_spell)
{
    const struct kind *const kind =
        kind_named(_i % 2 == 0 ? "short of operations" : "short of operations, and slow");
    struct sim *const sim = new_sim(kind);
    const struct sim_job *const job = add_stream(sim, true);

    add_database(sim, kind, true);
    sim_run(sim, 3 * SECOND + (uint64_t)_i / 2 * 750 * MS);
    sim->disks[0].slowdown = 3;
    sim_run(sim, 200 * MS);
    sim->disks[0].slowdown = 1;
    sim_run(sim, SECOND);
    assert_between(run_for_speed(sim, job, 3), kind->least_speed, 1);
    sim_free(sim);
}
END_TEST

/* A longer chunk has failed twice. Then the volume's credit for operations runs out, or that for
 * bytes comes back. Chunks of the least size would now give a fifth, or a half. */
START_TEST(a_longer_chunk_is_tried_again_once_the_disk_has_changed)
{
    const struct {
        uint64_t mib_before;
        struct disk_model after;
        double least_speed;
    } changes[] = {
        {80, {{400, 400}, {80 * MIB, 80 * MIB}}, 0.45},
        {20, {{1000, 1000}, {100 * MIB, 100 * MIB}}, 0.75},
    };
    const struct kind before = {.disk = {SPEED(3000, changes[_i % 2].mib_before),
                                         .takes_larger_term = true, .base_latency = 600 * US},
                                .rate = 50};
    struct sim *const sim = new_sim(&before);
    const struct sim_job *const job = add_stream(sim, true);

    add_database(sim, &before, true);
    sim_run(sim, 10 * SECOND + (uint64_t)_i / 2 * 125 * MS);
    sim->disks[0].speed = changes[_i % 2].after;
    sim_run(sim, 3 * SECOND);
    assert_between(run_for_speed(sim, job, 10), changes[_i % 2].least_speed, 1);
    sim_free(sim);
}
END_TEST

/* Its first answer is as late as a distant disk's, which would take a deep queue. */
START_TEST(a_slow_disk_is_not_flooded_at_the_start)
{
    const struct kind slow[] = {
        {.disk = {SPEED(3000, 6), .takes_larger_term = true, .base_latency = 5 * MS}, .rate = 20},
        {.disk = {SPEED(120, 25), .takes_larger_term = true, .base_latency = 20 * MS}, .rate = 20},
    };
    struct sim *const sim = new_sim(&slow[_i]);

    add_database(sim, &slow[_i], true);
    sim_run(sim, 2 * SECOND);
    add_stream(sim, true);
    sim_run(sim, 10 * SECOND);
    assert_between(sim->most_in_disk, 2, 16);
    sim_free(sim);
}
END_TEST

/* As when we attach to a job in full flood: what it has sent is still in the disk. */
START_TEST(a_queue_that_we_find_is_not_kept_up_once_it_has_gone)
{
    const struct kind *const kind = kind_named(_i % 2 == 0 ? "cloud" : "cached");
    struct sim *const sim = new_sim(kind);
    struct sim_job *const database = add_database(sim, kind, true);
    struct sim_job *const flood =
        sim_add_job(sim, (struct sim_job){.depth = 32, .bytes = 256 * KIB, .is_outsider = true});

    /* One that began later would find the cache full. */
    database->is_paused = kind->disk.cache == 0;
    sim_run(sim, 200 * MS + (uint64_t)_i * 130 * MS);

    const struct sim_job *const job = add_stream(sim, true);

    sim_run(sim, kind->disk.cache == 0 ? (uint64_t)_i * MS + 1 : SECOND);
    flood->is_paused = true;
    sim_run(sim, 1200 * MS);
    database->is_paused = false;
    sim_run(sim, 300 * MS);
    assert_between(run_for_speed(sim, job, 3), kind->least_speed, 1);
    assert_between(sim_p99(sim), 0, 5 * MS);
    sim_free(sim);
}
END_TEST

START_TEST(a_quiet_database_is_noticed)
{
    struct kind quiet = *kind_named((const char *[]){"cloud", "sata", "nvme"}[_i]);
    struct sim *const sim = new_sim(&quiet);

    quiet.rate = 10;
    add_database(sim, &quiet, false);
    add_stream(sim, true);
    sim_run(sim, 5 * SECOND);
    sim_run(sim, 30 * SECOND);
    assert_between(sim_p99(sim), 0, 3 * MS);
    sim_free(sim);
}
END_TEST

START_TEST(a_journals_own_commits_are_no_company)
{
    struct sim *const sim = new_sim(kind_named("cached"));
    struct sim_job *const journal = add_database(sim, kind_named("cached"), true);

    journal->depth = 1;
    journal->is_timed = false;
    journal->think_time = 5 * SECOND;
    add_stream(sim, true);
    sim_run(sim, 5 * SECOND);
    assert_between(run_for_speed(sim, &sim->jobs[1], 20), 0.9, 1.06);
    sim_free(sim);
}
END_TEST

START_TEST(the_cache_is_flushed_only_for_others_who_flush)
{
    struct sim *const sim = new_sim(kind_named("cached until a flush"));

    add_stream(sim, true);
    add_database(sim, kind_named("cached until a flush"), false);
    sim_run(sim, 6 * SECOND);
    ck_assert_uint_eq(sim->disks[0].counters.flushes, 0);
    sim_free(sim);
}
END_TEST

SUITE("disks", TIMES(a_database_keeps_its_latency_and_the_job_its_speed, 4 * KINDS),
      TIMES(a_job_alone_keeps_its_speed, 2 * KINDS),
      TIMES(a_neighbour_with_one_request_in_flight_keeps_its_speed, 2 * KINDS),
      ONCE(a_job_with_a_lock_does_not_pause),
      ONCE(a_busy_neighbour_on_a_distant_disk_leaves_the_job_its_speed),
      ONCE(a_count_that_omits_the_queue_still_keeps_it_short),
      ONCE(the_price_alone_keeps_a_cache_short),
      TIMES(a_database_that_commits_once_a_second_is_spared, ARRAY_LENGTH(cached_kinds)),
      TIMES(flushes_that_are_late_by_themselves_do_not_starve_the_job, 3),
      TIMES(the_job_is_soon_back_at_speed_after_a_stall, 3),
      TIMES(a_slow_disk_is_not_flooded_at_the_start, 2), TIMES(a_quiet_database_is_noticed, 3),
      TIMES(a_longer_chunk_is_soon_back_after_a_slow_spell, 10),
      TIMES(a_longer_chunk_is_tried_again_once_the_disk_has_changed, 20),
      TIMES(a_queue_that_we_find_is_not_kept_up_once_it_has_gone, 10),
      ONCE(a_journals_own_commits_are_no_company),
      ONCE(the_cache_is_flushed_only_for_others_who_flush))
