/* Holding a p99 at its target, on a simulated clock. */
#include "support/simulator.h"
#include "support/suite.h"

/* A read takes 0.6 ms, and a chunk occupies the disk for 0.53. */
static const struct disk_model volume = {{30000, 30000}, {125 * MIB, 125 * MIB}};
#define VOLUME_LATENCY (500 * MICROSECOND)

static void set_target(struct sim *sim, uint16_t class_id, uint64_t p99)
{
    class_at(&sim->control.scheduler, class_id)->p99 = p99;
    scheduler_derive_targets(&sim->control.scheduler);
}

static struct sim *new_sim(const struct disk_model *speed, uint64_t latency, uint64_t p99)
{
    struct sim *const sim = sim_new(NULL, speed);

    sim->disks[0].base_latency = latency;
    set_target(sim, CLASS_FOREGROUND, p99);
    return sim;
}

/* About 100 a second. */
static struct sim_job *add_reads(struct sim *sim)
{
    return sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                             .depth = 4,
                                             .bytes = 8 * KIB,
                                             .think_time = 40 * MILLISECOND,
                                             .is_timed = true});
}

/* It makes each call as soon as its last has ended. */
static struct sim_job *add_busy_reader(struct sim *sim)
{
    struct sim_job *const reads = add_reads(sim);

    reads->depth = 1;
    reads->think_time = 0;
    return reads;
}

static struct sim_job *add_flood(struct sim *sim)
{
    return sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                             .depth = 1,
                                             .write_percent = 100,
                                             .think_time = 10 * MICROSECOND,
                                             .streams = true});
}

/* The part of the disk's time that the job had. */
static double run_for_part(struct sim *sim, const struct sim_job *job, uint64_t duration)
{
    sim_run(sim, duration);
    return sim_disk_seconds(&job->totals, &sim->disks[0].speed) * sim->disks[0].slowdown *
           (double)SECOND / (double)duration;
}

static const struct {
    uint64_t p99;
    double least_kept;
    double most_kept;
} bargains[] = {
    {700 * MICROSECOND, 0.003, 0.05}, {1300 * MICROSECOND, 0.35, 0.8}, {1700 * MICROSECOND, 0.7, 1},
    {2 * MILLISECOND, 0.9, 1},        {6 * MILLISECOND, 0.88, 1.01},   {SECOND, 0.88, 1.01},
};

START_TEST(a_target_is_met_within_two_seconds_and_the_flood_gets_the_rest)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, bargains[_i].p99);

    add_reads(sim);
    sim_run(sim, SECOND);

    const struct sim_job *const flood = add_flood(sim);

    sim_run(sim, 2 * SECOND);
    assert_between(run_for_part(sim, flood, 30 * SECOND), bargains[_i].least_kept,
                   bargains[_i].most_kept);
    assert_between(sim_p99(sim), 0, bargains[_i].p99);
    ck_assert_uint_eq(sim->warnings, 0);
    sim_free(sim);
}
END_TEST

START_TEST(it_follows_the_disk_and_does_not_swing)
{
    static const double slowdowns[] = {1, 3, 0.3, 1};
    const struct disk_model speed = {{100000, 100000}, {1000 * MIB, 1000 * MIB}};
    struct sim *const sim = new_sim(&speed, 50 * MICROSECOND, 700 * MICROSECOND);
    const struct sim_job *const flood = add_flood(sim);

    add_reads(sim)->think_time = 8 * MILLISECOND;
    for (size_t i = 0; i < ARRAY_LENGTH(slowdowns); i++) {
        sim->disks[0].slowdown = slowdowns[i];
        sim_run(sim, 2 * SECOND);
        for (size_t second = 0; second < 5; second++) {
            assert_between(run_for_part(sim, flood, SECOND), 0.8, 1);
            assert_between(sim_p99(sim), 0, 1.15 * 700 * MICROSECOND);
        }
    }
    sim_free(sim);
}
END_TEST

START_TEST(a_change_applies_at_once)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, 5 * MILLISECOND);
    const struct sim_job *const flood = add_flood(sim);

    add_reads(sim);
    sim_run(sim, 2 * SECOND);
    set_target(sim, CLASS_FOREGROUND, 700 * MICROSECOND);
    sim_run(sim, SECOND);
    assert_between(run_for_part(sim, flood, 5 * SECOND), 0.003, 0.1);
    set_target(sim, CLASS_FOREGROUND, _i == 0 ? 5 * MILLISECOND : NO_TARGET);
    sim_run(sim, 200 * MILLISECOND);
    /* The window is still growing in the first second. */
    assert_between(run_for_part(sim, flood, SECOND), 0.85, 1);
    assert_between(run_for_part(sim, flood, SECOND), 0.88, 1.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_target_out_of_reach_warns_once_and_starves_nobody)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, 300 * MICROSECOND);
    const struct sim_job *const flood = add_flood(sim);

    add_reads(sim);
    assert_between(run_for_part(sim, flood, 30 * SECOND), 0.85, 1);
    assert_between(sim_p99(sim), 0, 2500 * MICROSECOND);
    ck_assert_uint_eq(sim->warnings, 1);

    /* The disk recovers. */
    sim->disks[0].base_latency = 20 * MICROSECOND;
    sim->disks[0].slowdown = 0.1;
    sim_run(sim, 6 * SECOND);
    assert_between(run_for_part(sim, flood, 10 * SECOND), 0.5, 1);
    assert_between(sim_p99(sim), 0, 300 * MICROSECOND);
    sim_free(sim);
}
END_TEST

START_TEST(a_class_that_falls_silent_frees_the_disk)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, 700 * MICROSECOND);
    const struct sim_job *const flood = add_flood(sim);
    struct sim_job *const reads = add_reads(sim);

    sim_run(sim, 3 * SECOND);
    reads->is_paused = true;
    sim_run(sim, 2 * SECOND);
    assert_between(run_for_part(sim, flood, SECOND), 0.8, 1);
    sim_free(sim);
}
END_TEST

START_TEST(the_class_own_queue_does_not_crowd_the_others_out)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, 20 * MILLISECOND);
    const struct sim_job *const flood = add_flood(sim);
    struct sim_job *const reads = add_reads(sim);

    reads->depth = 32;
    reads->think_time = 0;
    sim_run(sim, 2 * SECOND);
    assert_between(run_for_part(sim, flood, SECOND), 0.4, 1);
    assert_between(sim_p99(sim), 0, 20 * MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(a_stall_at_the_start_does_not_put_a_target_out_of_reach)
{
    struct sim *const sim = new_sim(&volume, 0, MILLISECOND);

    add_busy_reader(sim);
    add_flood(sim);
    sim->disks[0].base_latency = 2 * MILLISECOND;
    sim_run(sim, 100 * MILLISECOND);
    sim->disks[0].base_latency = 0;
    sim_run(sim, SECOND);
    ck_assert_uint_eq(sim->warnings, 0);
    assert_between(sim_p99(sim), 0, MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(misses_from_before_a_flood_do_not_hold_it_up)
{
    struct sim *const sim = new_sim(&volume, 2 * MILLISECOND, 1500 * MICROSECOND);
    struct sim_job *const reads = add_busy_reader(sim);

    sim_run(sim, 30 * MILLISECOND);
    reads->is_paused = true;
    sim->disks[0].base_latency = VOLUME_LATENCY;
    sim_run(sim, 10 * MILLISECOND);
    assert_between(run_for_part(sim, add_flood(sim), 200 * MILLISECOND), 0.3, 1);
    sim_free(sim);
}
END_TEST

static const struct {
    uint64_t p99;
    bool commits;
    bool is_busy;
    double least_kept;
    double most_kept;
} commits[] = {
    {2600 * MICROSECOND, true, false, 0.65, 0.9},
    {2600 * MICROSECOND, false, false, 0.88, 1.01},
    {8 * MILLISECOND, true, false, 0.88, 1.01},
    /* To stand aside for every flush would starve the flood. */
    {4 * MILLISECOND, true, true, 0.5, 1.01},
};

START_TEST(flushes_are_given_room_for_a_second)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, commits[_i].p99);
    const struct sim_job *const flood = add_flood(sim);

    (commits[_i].is_busy ? add_busy_reader(sim) : add_reads(sim))->commits = commits[_i].commits;
    sim_run(sim, 2 * SECOND);
    assert_between(run_for_part(sim, flood, 30 * SECOND), commits[_i].least_kept,
                   commits[_i].most_kept);
    assert_between(sim_p99(sim), 0, (double)commits[_i].p99 * (commits[_i].commits ? 2.0 / 3 : 1));
    sim_free(sim);
}
END_TEST

/* It waits for another's flush and for its own. */
START_TEST(a_commit_is_left_time_for_its_other_work)
{
    const uint64_t p99 = 4 * MILLISECOND;
    const uint64_t work = 500 * MICROSECOND;
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, p99);
    const struct sim_job *const flood = add_flood(sim);

    add_reads(sim)->commits = true;
    sim_run(sim, 2 * SECOND);
    assert_between(run_for_part(sim, flood, 30 * SECOND), 0.65, 1.01);
    assert_between(2 * sim_p99(sim) + work, 0, p99);
    sim_free(sim);
}
END_TEST

/* Now and then, requests are reported 1.5 ms late. */
START_TEST(a_loose_target_keeps_a_jittery_disk_busy)
{
    const uint64_t p99 = 6 * MILLISECOND;
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, p99);
    const struct sim_job *const flood = add_flood(sim);
    const size_t spells = 200;
    double kept = 0;

    add_reads(sim);
    sim_run(sim, 2 * SECOND);
    for (size_t i = 0; i < spells; i++) {
        sim->disks[0].base_latency = VOLUME_LATENCY + (i % 5 == 0 ? 1500 * MICROSECOND : 0);
        kept += run_for_part(sim, flood, 10 * MILLISECOND) / (double)spells;
    }
    assert_between(kept, 0.82, 1.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_target_restrains_only_those_that_its_class_outranks)
{
    struct sim *const sim = new_sim(&volume, 0, NO_TARGET);
    const uint16_t tenant = sim_add_class(sim, CLASS_ROOT, 100);
    const uint16_t queries = sim_add_class(sim, tenant, 500);
    const uint16_t reports = sim_add_class(sim, tenant, 50);
    const uint16_t batch = sim_add_class(sim, CLASS_BACKGROUND, 9000);
    const uint16_t lookups = sim_add_class(sim, queries, 1);

    set_target(sim, queries, MILLISECOND);
    for (uint16_t id = CLASS_FOREGROUND; id <= lookups; id++) {
        const struct io_class *const io_class = class_at(&sim->control.scheduler, id);

        ck_assert_int_eq(io_class->is_below_target,
                         id == reports || id == CLASS_BACKGROUND || id == batch);
        ck_assert_int_eq(io_class->target_of, id == queries || id == lookups ? queries : 0);
    }
    sim_free(sim);
}
END_TEST

START_TEST(the_tighter_of_two_targets_holds)
{
    struct sim *const sim = new_sim(&volume, VOLUME_LATENCY, SECOND);
    const struct sim_job *const flood = add_flood(sim);

    set_target(sim, CLASS_DEFAULT, 700 * MICROSECOND);
    add_reads(sim)->class_id = CLASS_DEFAULT;
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                      .depth = 1,
                                      .bytes = 4 * KIB,
                                      .think_time = 50 * MILLISECOND});
    sim_run(sim, 2 * SECOND);
    assert_between(run_for_part(sim, flood, 30 * SECOND), 0.003, 0.05);
    assert_between(sim_p99(sim), 0, 700 * MICROSECOND);
    sim_free(sim);
}
END_TEST

SUITE("targets", FOR_EACH(a_target_is_met_within_two_seconds_and_the_flood_gets_the_rest, bargains),
      ONCE(it_follows_the_disk_and_does_not_swing), TIMES(a_change_applies_at_once, 2),
      ONCE(a_target_out_of_reach_warns_once_and_starves_nobody),
      ONCE(a_class_that_falls_silent_frees_the_disk),
      ONCE(the_class_own_queue_does_not_crowd_the_others_out),
      ONCE(a_stall_at_the_start_does_not_put_a_target_out_of_reach),
      ONCE(misses_from_before_a_flood_do_not_hold_it_up),
      FOR_EACH(flushes_are_given_room_for_a_second, commits),
      ONCE(a_commit_is_left_time_for_its_other_work),
      ONCE(a_loose_target_keeps_a_jittery_disk_busy),
      ONCE(a_target_restrains_only_those_that_its_class_outranks),
      ONCE(the_tighter_of_two_targets_holds))
