/* Yielding to others on the disk, and sparing the highest class under their floods, on a simulated
 * clock. */
#include "control/depth.h"
#include "support/simulator.h"
#include "support/suite.h"

/* A chunk takes 0.53 ms. */
static const struct disk_model volume = {{30000, 30000}, {125 * MIB, 125 * MIB}};

static const struct {
    uint64_t bandwidth;
    uint64_t latency;
} disks[] = {
    {3000 * MIB, 20 * MICROSECOND}, {125 * MIB, 20 * MICROSECOND},  {400 * MIB, 80 * MICROSECOND},
    {125 * MIB, 500 * MICROSECOND}, {1000 * MIB, MILLISECOND},      {125 * MIB, 2 * MILLISECOND},
    {125 * MIB, 10 * MILLISECOND},  {1000 * MIB, 10 * MILLISECOND},
};

static struct sim *new_sim(const struct disk_model *model, const struct disk_model *speed,
                           uint64_t latency)
{
    struct sim *const sim = sim_new(model, speed);

    sim->disks[0].base_latency = latency;
    return sim;
}

static struct sim_job *add_writeback(struct sim *sim, uint16_t class_id)
{
    return sim_add_job(sim, (struct sim_job){.class_id = class_id,
                                             .depth = 1,
                                             .write_percent = 100,
                                             .think_time = 10 * MICROSECOND,
                                             .streams = true});
}

static struct sim_job *add_neighbour(struct sim *sim)
{
    return sim_add_job(sim, (struct sim_job){.depth = 2,
                                             .bytes = 8 * KIB,
                                             .is_outsider = true,
                                             .think_time = 10 * MILLISECOND,
                                             .is_timed = true});
}

static struct sim_job *add_flood(struct sim *sim, unsigned depth)
{
    return sim_add_job(sim,
                       (struct sim_job){.depth = depth, .bytes = 256 * KIB, .is_outsider = true});
}

/* In bytes a second. */
static double run_for_rate(struct sim *sim, const struct sim_job *job, uint64_t duration)
{
    sim_run(sim, duration);
    return (double)(job->totals.bytes[DIR_READ] + job->totals.bytes[DIR_WRITE]) * (double)SECOND /
           (double)duration;
}

START_TEST(the_job_keeps_its_speed_and_the_neighbour_its_latency)
{
    const uint64_t bandwidth = disks[_i].bandwidth;
    const struct disk_model speed = {{100000, 100000}, {bandwidth, bandwidth}};
    struct sim *const sim = new_sim(NULL, &speed, disks[_i].latency);
    const struct sim_job *const job = add_writeback(sim, CLASS_DEFAULT);

    add_neighbour(sim);
    sim_run(sim, 2 * SECOND);
    assert_between(run_for_rate(sim, job, 10 * SECOND) / (double)bandwidth, 0.88, 1);
    assert_between(sim_p99(sim), 0,
                   disks[_i].latency + max_u64(2 * MILLISECOND, 3 * disks[_i].latency / 2));
    sim_free(sim);
}
END_TEST

START_TEST(alone_it_keeps_its_speed_with_few_samples)
{
    const uint64_t bandwidth = disks[_i].bandwidth;
    const struct disk_model speed = {{100000, 100000}, {bandwidth, bandwidth}};
    struct sim *const sim = new_sim(NULL, &speed, disks[_i].latency);
    const struct sim_job *const job = add_writeback(sim, CLASS_DEFAULT);

    sim_run(sim, 2 * SECOND);
    assert_between(run_for_rate(sim, job, 10 * SECOND) / (double)bandwidth, 0.92, 1);
    assert_between(sim->samples_taken, 10, 15000);
    sim_free(sim);
}
END_TEST

START_TEST(it_follows_a_disk_whose_speed_changes)
{
    static const double slowdowns[] = {1, 4, 0.5, 2, 1};
    const struct disk_model speed = {{100000, 100000}, {800 * MIB, 800 * MIB}};
    struct sim *const sim = new_sim(NULL, &speed, 200 * MICROSECOND);
    const struct sim_job *const job = add_writeback(sim, CLASS_DEFAULT);

    add_neighbour(sim);
    for (size_t i = 0; i < ARRAY_LENGTH(slowdowns); i++) {
        sim->disks[0].slowdown = slowdowns[i];
        sim_run(sim, 200 * MILLISECOND);
        assert_between(run_for_rate(sim, job, 3 * SECOND) * slowdowns[i] / (800 * MIB), 0.85, 1);
        assert_between(sim_p99(sim), 0, 2200 * MICROSECOND);
    }
    sim_free(sim);
}
END_TEST

START_TEST(a_neighbour_that_came_while_the_job_was_idle_is_spared_at_once)
{
    struct sim *const sim = new_sim(NULL, &volume, 500 * MICROSECOND);
    struct sim_job *const job = add_writeback(sim, CLASS_DEFAULT);

    sim_run(sim, 3 * SECOND);
    job->is_paused = true;
    add_neighbour(sim);
    sim_run(sim, (uint64_t[]){200 * MILLISECOND, 5 * SECOND}[_i]);
    job->is_paused = false;
    assert_between(run_for_rate(sim, job, 100 * MILLISECOND), 80 * MIB, 125 * MIB);
    /* Its first chunk, of 4 ms, is cut before it has looked at the disk. */
    assert_between(sim_p99(sim), 0, 5 * MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(the_goal_bounds_the_neighbours_wait)
{
    const uint64_t goal = (uint64_t[]){300 * MICROSECOND, 2 * MILLISECOND, 10 * MILLISECOND}[_i];
    const struct disk_model speed = {{100000, 100000}, {500 * MIB, 500 * MIB}};
    struct sim *const sim = new_sim(NULL, &speed, 100 * MICROSECOND);

    class_at(&sim->control.scheduler, CLASS_DEFAULT)->yield.goal = goal;
    add_writeback(sim, CLASS_DEFAULT);
    add_neighbour(sim);
    sim_run(sim, 2 * SECOND);
    sim_run(sim, 10 * SECOND);
    assert_between(sim_p99(sim) - 100 * MICROSECOND, 0.5 * (double)goal, 2 * goal);
    sim_free(sim);
}
END_TEST

START_TEST(beside_a_flood_it_gets_its_floor_and_afterwards_the_disk)
{
    const uint64_t floor = (uint64_t[]){0, MIB, 20 * MIB}[_i];
    struct sim *const sim = new_sim(NULL, &volume, 500 * MICROSECOND);
    const struct sim_job *const job = add_writeback(sim, CLASS_DEFAULT);
    struct sim_job *const flood = add_flood(sim, 16);

    class_at(&sim->control.scheduler, CLASS_DEFAULT)->yield =
        (struct yield_config){.floor = floor, .is_asked_for = true};
    sim_run(sim, SECOND);
    assert_between(run_for_rate(sim, job, 5 * SECOND) -
                       0.97 * (double)(floor != 0 ? floor : DEFAULT_FLOOR),
                   0, 12 * MIB);
    flood->is_paused = true;
    add_neighbour(sim);
    sim_run(sim, 500 * MILLISECOND);
    assert_between(run_for_rate(sim, job, 5 * SECOND), 105 * MIB, 125 * MIB);
    assert_between(sim_p99(sim), 0, 4 * MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(an_outranked_class_keeps_its_share)
{
    struct sim *const sim = new_sim(NULL, &volume, 500 * MICROSECOND);
    const struct sim_job *const job = add_writeback(sim, CLASS_DEFAULT);

    class_at(&sim->control.scheduler, CLASS_DEFAULT)->yield.share = WHOLE_DISK / 4;
    add_flood(sim, 16);
    sim_run(sim, SECOND);
    assert_near(run_for_rate(sim, job, 5 * SECOND), 125.0 * MIB / 4, 0.1);
    sim_free(sim);
}
END_TEST

START_TEST(several_jobs_are_no_worse_than_one)
{
    struct sim *const sim = new_sim(NULL, &volume, 500 * MICROSECOND);

    add_neighbour(sim);
    add_writeback(sim, CLASS_DEFAULT);
    sim_run(sim, SECOND);
    sim_run(sim, 10 * SECOND);

    const uint64_t beside_one = sim_p99(sim);

    for (size_t i = 0; i < 3; i++)
        add_writeback(sim, sim_add_class(sim, CLASS_ROOT, DEFAULT_SHARES));
    sim_run(sim, 10 * SECOND);
    assert_between(sim_p99(sim), 0, 1.1 * (double)beside_one);
    for (size_t i = 1; i <= 4; i++)
        assert_between(sim->jobs[i].totals.bytes[DIR_WRITE], 200 * MIB, 400 * MIB);
    sim_free(sim);
}
END_TEST

/* With the counters, and with only its own completions. */
START_TEST(queued_direct_requests_yield)
{
    struct sim *const sim = new_sim(NULL, &volume, 500 * MICROSECOND);
    const struct sim_job *const job = sim_add_job(
        sim, (struct sim_job){
                 .class_id = CLASS_DEFAULT, .depth = 64, .bytes = 64 * KIB, .yields = true});

    sim->disks[0].hides_counters = _i != 0;
    add_neighbour(sim);
    sim_run(sim, SECOND);
    assert_between(run_for_rate(sim, job, 5 * SECOND), 105 * MIB, 125 * MIB);
    assert_between(sim_p99(sim), 0, 3 * MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(a_limit_holds_for_a_class_that_yields)
{
    struct sim *const sim = new_sim(NULL, &volume, 500 * MICROSECOND);
    const struct sim_job *const job = sim_add_job(
        sim,
        (struct sim_job){.class_id = CLASS_DEFAULT, .depth = 8, .bytes = 64 * KIB, .yields = true});

    sim_limit(sim, CLASS_DEFAULT, LIMIT_RBPS, MIB);
    add_flood(sim, 16);
    sim_run(sim, SECOND);
    assert_near(run_for_rate(sim, job, 10 * SECOND), MIB, 0.02);
    sim_free(sim);
}
END_TEST

static uint64_t p99_under_flood(struct sim *sim, bool is_scheduled)
{
    add_flood(sim, 64);
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                      .depth = 32,
                                      .bytes = 16 * KIB,
                                      .think_time = 20 * MILLISECOND,
                                      .is_timed = true,
                                      .is_outsider = !is_scheduled});
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                      .depth = 8,
                                      .bytes = 16 * KIB,
                                      .is_outsider = !is_scheduled});
    class_at(&sim->control.scheduler, CLASS_BACKGROUND)->is_outranked = true;
    sim_run(sim, 2 * SECOND);
    sim_run(sim, 5 * SECOND);

    const uint64_t p99 = sim_p99(sim);

    sim_free(sim);
    return p99;
}

/* With a model and without. */
START_TEST(an_unseen_flood_costs_the_highest_class_nothing_more)
{
    struct sim *const sim = new_sim(_i % 2 ? &volume : NULL, &volume, 500 * MICROSECOND);

    assert_between(p99_under_flood(sim, true), 0,
                   1.05 *
                       (double)p99_under_flood(new_sim(NULL, &volume, 500 * MICROSECOND), false));
}
END_TEST

START_TEST(the_window_holds_again_when_the_flood_is_over)
{
    const struct disk_model boastful = {{300000, 300000}, {500 * MIB, 500 * MIB}};
    struct sim *const sim = new_sim(&boastful, &volume, 100 * MICROSECOND);
    struct sim_job *const flood = add_flood(sim, 64);

    sim_add_job(sim, (struct sim_job){.class_id = CLASS_DEFAULT, .depth = 64, .bytes = 64 * KIB});
    sim_run(sim, SECOND);
    flood->is_paused = true;
    sim_run(sim, SECOND);
    sim_run(sim, SECOND);
    assert_between(sim->most_in_disk, 1, 8);
    sim_free(sim);
}
END_TEST

SUITE("yielding", FOR_EACH(the_job_keeps_its_speed_and_the_neighbour_its_latency, disks),
      FOR_EACH(alone_it_keeps_its_speed_with_few_samples, disks),
      ONCE(it_follows_a_disk_whose_speed_changes), TIMES(the_goal_bounds_the_neighbours_wait, 3),
      TIMES(a_neighbour_that_came_while_the_job_was_idle_is_spared_at_once, 2),
      TIMES(beside_a_flood_it_gets_its_floor_and_afterwards_the_disk, 3),
      ONCE(an_outranked_class_keeps_its_share), ONCE(several_jobs_are_no_worse_than_one),
      TIMES(queued_direct_requests_yield, 2), ONCE(a_limit_holds_for_a_class_that_yields),
      TIMES(an_unseen_flood_costs_the_highest_class_nothing_more, 2),
      ONCE(the_window_holds_again_when_the_flood_is_over))
