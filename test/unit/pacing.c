/* How much the disk is given, on a simulated clock. */
#include "core/gate.h"
#include "support/random.h"
#include "support/simulator.h"
#include "support/suite.h"

static const struct disk_model model = {{100000, 50000}, {GIB, 500 * MIB}};
static const struct disk_model instant = {{1000000000, 1000000000}, {1024 * GIB, 1024 * GIB}};

static void reconfigure(struct sim *sim, const struct device_config *config)
{
    gate_configure(device_at(&sim->control.scheduler, 0), config, sim->now);
}

static struct price price_of(const struct disk_model *disk)
{
    struct price price;

    price_set(&price, disk, false);
    return price;
}

static struct sim_job *add_flood(struct sim *sim, unsigned depth, uint64_t bytes)
{
    return sim_add_job(sim, (struct sim_job){.class_id = CLASS_DEFAULT,
                                             .depth = depth,
                                             .write_percent = 30,
                                             .bytes = (uint32_t)bytes});
}

/* The part of the model that was used over the next `duration`. */
static double use_over(struct sim *sim, uint64_t duration)
{
    sim_run(sim, duration);
    return sim_disk_seconds(&sim->totals, &sim->control.scheduler.devices[0].config.model) *
           (double)SECOND / (double)duration;
}

START_TEST(four_terms_sum_to_at_most_the_rate_factor)
{
    uint64_t seed = (uint64_t)_i;
    struct sim *const sim = sim_new(&model, &instant);
    struct device_config config = device_config_default(&model);
    const double factor = (double)random_between(&seed, 10, 200) / 100;

    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        config.model.iops[dir] = random_between(&seed, 1000, 50000);
        config.model.bandwidth[dir] = random_between(&seed, 100 * MIB, 3 * GIB);
    }
    config.rate_factor = (uint64_t)(factor * RATE_FACTOR_ONE);
    reconfigure(sim, &config);
    sim->random = seed;
    for (uint64_t jobs = random_between(&seed, 1, 8); jobs > 0; jobs--)
        sim_add_job(sim, (struct sim_job){
                             .class_id = sim_add_class(sim, CLASS_ROOT,
                                                       (uint32_t)random_between(&seed, 1, 1000)),
                             .depth = (unsigned)random_between(&seed, 1, 32),
                             .write_percent = (unsigned)random_between(&seed, 0, 100),
                             .most_bytes = 512U << random_between(&seed, 0, 10),
                         });

    /* Beyond K there is only the burst, the overdraft and the last request, whatever the length. */
    const double slack = 2 * 750e-6 + 1e-3 + 512.0 / 100 / 1024;

    assert_between(use_over(sim, 5 * SECOND) * 5, factor * 5 * 0.999, factor * 5 + slack);
    sim_free(sim);
}
END_TEST

START_TEST(idle_time_saves_up_only_the_latency_goal)
{
    struct sim *const sim = sim_new(&model, &instant);
    struct sim_job *const job = add_flood(sim, 256, 4 * KIB);

    sim_run(sim, 100 * MILLISECOND);
    job->is_paused = true;
    sim_run(sim, 10 * SECOND);
    job->is_paused = false;
    sim_run(sim, MILLISECOND);
    assert_near(sim_disk_seconds(&sim->totals, &model), 1e-3 + 750e-6, 0.05);
    sim_free(sim);
}
END_TEST

static const uint64_t sizes[] = {4 * KIB, 32 * KIB, 128 * KIB};

START_TEST(a_slow_disk_is_not_flooded_and_throughput_returns)
{
    struct sim *const sim = sim_new(&model, &model);
    const struct sim_totals largest = {.ops[DIR_WRITE] = 1, .bytes[DIR_WRITE] = sizes[_i]};
    const double window = 750e3 + sim_disk_seconds(&largest, &model) * 1e9;

    add_flood(sim, 1024, sizes[_i]);
    assert_between(use_over(sim, SECOND), 0.97, 1.01);
    sim->disks[0].slowdown = 4;
    assert_between(use_over(sim, 5 * SECOND), 0.24, 0.26);
    assert_between(sim->totals.longest_in_disk, 0, 7 * window);
    sim->disks[0].slowdown = 1;
    assert_between(use_over(sim, 100 * MILLISECOND), 0.95, 1.01);
    sim_free(sim);
}
END_TEST

static const struct sim_disk late_disks[] = {
    {.notice_delay = MILLISECOND},
    {.notice_period = MILLISECOND},
    {.base_latency = 2 * MILLISECOND},
    {.base_latency = 2 * MILLISECOND, .notice_delay = MILLISECOND},
};

START_TEST(latency_alone_does_not_cost_throughput)
{
    const struct sim_disk *const late = &late_disks[(size_t)_i / ARRAY_LENGTH(sizes)];
    struct sim *const sim = sim_new(&model, &model);

    sim->disks[0].base_latency = late->base_latency;
    sim->disks[0].notice_delay = late->notice_delay;
    sim->disks[0].notice_period = late->notice_period;
    add_flood(sim, 1024, sizes[(size_t)_i % ARRAY_LENGTH(sizes)]);
    assert_between(use_over(sim, 5 * SECOND), 0.95, 1.01);

    /* At worst the latency itself, and a window half as wide again. */
    const uint64_t latency = late->base_latency + late->notice_delay + late->notice_period;

    assert_between(sim->totals.longest_in_disk, 0, 2.5 * latency + 750e3);
    sim_free(sim);
}
END_TEST

START_TEST(the_window_narrows_again_when_latency_falls)
{
    struct sim *const sim = sim_new(&model, &model);

    sim->disks[0].base_latency = 5 * MILLISECOND;
    add_flood(sim, 1024, 32 * KIB);
    sim_run(sim, 2 * SECOND);
    assert_between(sim->control.scheduler.devices[0].bucket.window, 5e6 * TOKENS_PER_NS,
                   7e6 * TOKENS_PER_NS);
    sim->disks[0].base_latency = 0;
    sim->disks[0].slowdown = 2;
    sim_run(sim, SECOND);
    assert_near(sim->control.scheduler.devices[0].bucket.window,
                DEFAULT_LATENCY_GOAL * TOKENS_PER_NS, 0.1);
    sim_free(sim);
}
END_TEST

static const uint64_t oversleeps[] = {60 * MICROSECOND, MILLISECOND, 5 * MILLISECOND};

START_TEST(oversleeping_loses_no_tokens)
{
    struct sim *const sim = sim_new(&model, &instant);

    sim->oversleep = oversleeps[_i];
    add_flood(sim, 1, 4 * KIB);
    assert_between(use_over(sim, 2 * SECOND), 0.99, 1.01);
    sim_free(sim);
}
END_TEST

START_TEST(max_inflight_is_never_passed)
{
    struct sim *const sim = sim_new(&model, &model);
    struct device_config config = device_config_default(_i == 1 ? &model : NULL);

    config.max_inflight = 3;
    reconfigure(sim, &config);
    add_flood(sim, 64, 4 * KIB);
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                      .depth = 1,
                                      .bytes = 512,
                                      .think_time = MILLISECOND});
    sim_run(sim, SECOND);
    ck_assert_uint_eq(sim->most_in_disk, 3);
    assert_between(sim_disk_seconds(&sim->totals, &model), 0.97, 1.01);
    sim_free(sim);
}
END_TEST

START_TEST(requests_that_hang_stall_the_rest_only_until_their_leases_end)
{
    struct sim *const sim = sim_new(&model, &model);

    add_flood(sim, 1, 4 * MIB)->hangs = true;
    sim_run(sim, MILLISECOND);

    const struct sim_job *const job = add_flood(sim, 16, 4 * KIB);

    sim_run(sim, 200 * MILLISECOND);
    assert_between(job->totals.longest_gap, LEASE_PERIOD * 0.5, 2 * LEASE_PERIOD + WATCHDOG);
    assert_between(use_over(sim, SECOND), 0.97, 1.01);
    sim_free(sim);
}
END_TEST

static const uint64_t extreme_iops[] = {100, 50000, 50000000};

START_TEST(rovers_and_accounts_wrap_without_a_trace)
{
    const uint64_t iops = extreme_iops[_i];
    const struct disk_model extreme = {{iops, iops}, {iops * 64 * KIB, iops * 64 * KIB}};
    const uint64_t duration = 200000 * SECOND / iops;
    struct sim *const sim = sim_new(&extreme, &instant);
    struct device *const device = &sim->control.scheduler.devices[0];
    struct device_config config = device->config;
    const uint64_t near_the_end = 0 - duration / 2 * TOKENS_PER_NS;

    /* The clock's own count of tokens wraps half way too. */
    sim->now = near_the_end / TOKENS_PER_NS;
    sim->oversleep = 0;
    device->bucket.tail = near_the_end;
    device->nodes[CLASS_ROOT].virtual_times[JOINT_LEDGER] =
        (struct virtual_time){near_the_end, near_the_end};
    device->nodes[CLASS_DEFAULT].turn_clock[DIR_READ] = near_the_end;
    config.latency_goal = min_u64(config.latency_goal, duration / 1000);
    reconfigure(sim, &config);
    add_flood(sim, 64, 0);
    add_flood(sim, 64, 0)->class_id = CLASS_BACKGROUND;

    assert_between(use_over(sim, duration), 0.995, 1.002);
    assert_between(device->bucket.tail, 0, duration * TOKENS_PER_NS);
    assert_near(sim_disk_seconds(&sim->jobs[0].totals, &extreme) /
                    sim_disk_seconds(&sim->jobs[1].totals, &extreme),
                10, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_bucket_idle_for_half_a_lap_is_full_not_in_debt)
{
    struct sim *const sim = sim_new(&model, &instant);

    sim->now += (UINT64_C(3) << 62) / TOKENS_PER_NS;
    add_flood(sim, 8, 4 * KIB);
    assert_between(use_over(sim, SECOND), 0.99, 1.01);
    sim_free(sim);
}
END_TEST

START_TEST(costs_are_exact_and_never_zero)
{
    static const uint64_t rates[] = {100, 7777, 1000000, 50000000};
    static const uint64_t bandwidths[] = {MIB, 333 * MIB, 200 * GIB};
    static const uint64_t lengths[] = {0, 1, 511, 4 * KIB, MIB + 1, 2 * GIB};

    for (size_t i = 0; i < ARRAY_LENGTH(rates) * ARRAY_LENGTH(bandwidths); i++) {
        const uint64_t iops = rates[i % ARRAY_LENGTH(rates)];
        const uint64_t bandwidth = bandwidths[i / ARRAY_LENGTH(rates)];
        const struct disk_model disk = {{iops, iops / 2}, {bandwidth, bandwidth / 3}};
        const struct price price = price_of(&disk);

        for (size_t j = 0; j < ARRAY_LENGTH(lengths) * DIRECTIONS; j++) {
            const enum direction dir = j % DIRECTIONS;
            struct sim_totals one = {0};

            one.ops[dir] = 1;
            one.bytes[dir] = lengths[j / DIRECTIONS];

            const double exact = sim_disk_seconds(&one, &disk) * 1e9 * TOKENS_PER_NS;

            assert_between(price_cost(&price, dir, (struct ticket){(uint32_t)one.bytes[dir], 1}),
                           exact * (1 - 1e-12), exact * 1.001);
        }
        ck_assert_uint_eq(price_cost(&price, DIR_READ, (struct ticket){0}), 1);
    }

    const struct price absurd = price_of(&(struct disk_model){{1, 1}, {1, 1}});

    ck_assert_uint_eq(price_cost(&absurd, DIR_WRITE, (struct ticket){UINT32_MAX, UINT32_MAX}),
                      COST_MAX);
}
END_TEST

START_TEST(two_gibibyte_requests_are_paced_too)
{
    struct sim *const sim = sim_new(&model, &instant);

    add_flood(sim, 4, 2 * GIB);
    assert_between(use_over(sim, 1000 * SECOND), 0.995, 1.005);
    sim_free(sim);
}
END_TEST

START_TEST(parts_fit_the_goal_unless_that_would_waste_the_disk)
{
    const struct price flash = price_of(&model);
    const struct price rotating =
        price_of(&(struct disk_model){{125, 125}, {128 * MIB, 128 * MIB}});
    const uint64_t goal = DEFAULT_LATENCY_GOAL * TOKENS_PER_NS;

    ck_assert_uint_eq(price_part_size(&flash, DIR_READ, goal), 768 * KIB);
    ck_assert_uint_eq(price_part_size(&flash, DIR_WRITE, goal), 320 * KIB);
    ck_assert_uint_eq(price_part_size(&flash, DIR_WRITE, 1), 64 * KIB);
    assert_between(price_part_size(&rotating, DIR_READ, goal), 3 * MIB, 4 * MIB);
}
END_TEST

SUITE("pacing", TIMES(four_terms_sum_to_at_most_the_rate_factor, 20),
      ONCE(idle_time_saves_up_only_the_latency_goal),
      FOR_EACH(a_slow_disk_is_not_flooded_and_throughput_returns, sizes),
      TIMES(latency_alone_does_not_cost_throughput, ARRAY_LENGTH(late_disks) * ARRAY_LENGTH(sizes)),
      ONCE(the_window_narrows_again_when_latency_falls),
      FOR_EACH(oversleeping_loses_no_tokens, oversleeps), TIMES(max_inflight_is_never_passed, 2),
      ONCE(requests_that_hang_stall_the_rest_only_until_their_leases_end),
      FOR_EACH(rovers_and_accounts_wrap_without_a_trace, extreme_iops),
      ONCE(a_bucket_idle_for_half_a_lap_is_full_not_in_debt), ONCE(costs_are_exact_and_never_zero),
      ONCE(two_gibibyte_requests_are_paced_too),
      ONCE(parts_fit_the_goal_unless_that_would_waste_the_disk))
