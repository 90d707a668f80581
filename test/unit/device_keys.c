/* cost, release, duplex and groups, on a simulated clock. */
#include "core/gate.h"
#include "support/simulator.h"
#include "support/suite.h"

static const struct disk_model model = {{2000, 2000}, {128 * MIB, 128 * MIB}};
static const struct disk_model instant = {{1000000000, 1000000000}, {1024 * GIB, 1024 * GIB}};

static struct sim_job *add_job(struct sim *sim, unsigned depth, uint64_t bytes)
{
    return sim_add_job(
        sim, (struct sim_job){.class_id = CLASS_DEFAULT, .depth = depth, .bytes = (uint32_t)bytes});
}

START_TEST(cost_max_reaches_whichever_cap_is_nearer)
{
    static const double expected_ops[] = {2000, 2000, 512};
    struct sim *const sim = sim_new(&model, &instant);
    struct device_config config = device_config_default(&model);

    config.costs_larger_term = true;
    gate_configure(device_at(&sim->control.scheduler, 0), &config, sim->now);
    add_job(sim, 8, 16 * KIB << (2 * _i));
    sim_run(sim, 4 * SECOND);
    assert_near(sim->totals.ops[DIR_READ], 4 * expected_ops[_i], 0.005);
    sim_free(sim);
}
END_TEST

static struct sim *released_by_time(void)
{
    struct sim *const sim = sim_new(&model, &model);
    struct device_config config = device_config_default(&model);

    config.releases_by_time = true;
    gate_configure(device_at(&sim->control.scheduler, 0), &config, sim->now);
    /* Enough to queue ten seconds of work in a disk that is half as fast. */
    add_job(sim, 10000, 4 * KIB);
    return sim;
}

START_TEST(the_flow_ratio_bounds_the_queue_of_a_disk_half_as_fast_as_its_model)
{
    struct sim *const sim = released_by_time();

    sim->disks[0].slowdown = 2;
    sim_run(sim, 20 * SECOND);
    assert_between(sim->totals.longest_in_disk, 0, 600 * MILLISECOND);
    sim_run(sim, 60 * SECOND);
    assert_between(sim->totals.longest_in_disk, 0, 150 * MILLISECOND);
    assert_near(sim_disk_seconds(&sim->totals, &model), 30, 0.01);

    sim->disks[0].slowdown = 1;
    sim_run(sim, 10 * SECOND);
    sim_run(sim, 10 * SECOND);
    assert_near(sim_disk_seconds(&sim->totals, &model), 10, 0.03);
    sim_free(sim);
}
END_TEST

START_TEST(release_by_time_does_not_wait_for_completions)
{
    struct sim *const sim = released_by_time();

    sim->disks[0].notice_delay = 5 * MILLISECOND;
    sim_run(sim, 100 * MILLISECOND);
    assert_near(sim_disk_seconds(&sim->totals, &model), 0.1, 0.02);
    sim_run(sim, 10 * SECOND);
    assert_near(sim_disk_seconds(&sim->totals, &model), 10, 0.005);
    sim_free(sim);
}
END_TEST

START_TEST(duplex_gives_each_direction_the_model_and_groups_each_a_half)
{
    const bool is_duplex = _i == 0;
    const struct lanes lanes = {
        .groups = is_duplex ? 1 : 2, .is_duplex = is_duplex, .devices = {0, 1}};
    const struct limit_config limit = {.rate[LIMIT_IOPS] = 500, .burst = DEFAULT_BURST};
    const struct device_config config = device_config_default(&model);
    struct sim *const sim = sim_new(&model, &instant);

    scheduler_divide_device(&sim->control.scheduler, &lanes, &config, sim->now);
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        struct sim_job *const job = add_job(sim, 8, 4 * KIB);

        job->write_percent = 100 * dir;
        job->device = scheduler_lane(&sim->control.scheduler, 0, dir, 6 + dir);
    }
    sim_run(sim, 4 * SECOND);
    for (size_t i = 0; i < 2; i++)
        assert_near(sim_disk_seconds(&sim->jobs[i].totals, &model), is_duplex ? 4 : 2, 0.005);

    ck_assert(
        scheduler_set_device_limits(&sim->control.scheduler, CLASS_DEFAULT, 0, &limit, sim->now));
    sim_run(sim, 4 * SECOND);
    assert_near(sim->totals.ops[DIR_READ] + sim->totals.ops[DIR_WRITE], 2000, 0.01);
    sim_free(sim);
}
END_TEST

SUITE("device keys", TIMES(cost_max_reaches_whichever_cap_is_nearer, 3),
      ONCE(the_flow_ratio_bounds_the_queue_of_a_disk_half_as_fast_as_its_model),
      ONCE(release_by_time_does_not_wait_for_completions),
      TIMES(duplex_gives_each_direction_the_model_and_groups_each_a_half, 2))
