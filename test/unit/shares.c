/* Who gets the disk, on a simulated clock. */
#include "support/simulator.h"
#include "support/suite.h"

static const struct disk_model model = {{20000, 10000}, {200 * MIB, 100 * MIB}};
static const struct disk_model fast_disk = {{200000, 100000}, {2 * GIB, GIB}};

static double seconds_of(const struct sim_job *job)
{
    return sim_disk_seconds(&job->totals, &model);
}

static struct sim_job *add_reader(struct sim *sim, uint16_t class_id, unsigned depth,
                                  uint64_t bytes)
{
    return sim_add_job(sim, (struct sim_job){.class_id = class_id,
                                             .depth = depth,
                                             .bytes = (uint32_t)bytes,
                                             .think_time = 5 * MICROSECOND});
}

static const struct split {
    uint32_t shares[4];
    unsigned depth;
    bool mixes_requests;
    const struct disk_model *disk;
} splits[] = {
    {{10, 20, 40, 80}, 16, false, &fast_disk},
    {{10, 20, 40, 80}, 1, false, &fast_disk},
    {{100, 10, 10, 10}, 16, false, &fast_disk},
    {{100, 10, 10, 10}, 1, false, &fast_disk},
    {{10, 20, 40, 80}, 16, true, &fast_disk},
    {{100, 10, 10, 10}, 16, true, &model},
    {{10, 20, 40, 80}, 16, false, &model},
    {{1, 1, 2, 2}, 4, true, &fast_disk},
    {{100000, 50000, 25000, 25000}, 4, true, &fast_disk},
};

START_TEST(shares_hold_within_one_percent)
{
    const struct split *const split = &splits[_i];
    struct sim *const sim = sim_new(&model, split->disk);
    double total_shares = 0;

    for (size_t i = 0; i < 4; i++) {
        struct sim_job *const job = add_reader(
            sim, sim_add_class(sim, CLASS_ROOT, split->shares[i]), split->depth, 128 * KIB);

        if (split->mixes_requests) {
            job->bytes = (uint32_t)(4 * KIB << i);
            job->write_percent = (unsigned)i * 30;
        }
        total_shares += split->shares[i];
    }
    sim_run(sim, 10 * SECOND);
    for (size_t i = 0; i < 4; i++)
        assert_near(seconds_of(&sim->jobs[i]) / sim_disk_seconds(&sim->totals, &model),
                    split->shares[i] / total_shares, 0.01);
    assert_between(sim_disk_seconds(&sim->totals, &model), 9.5, 10.02);
    sim_free(sim);
}
END_TEST

START_TEST(more_threads_do_not_buy_a_larger_share)
{
    struct sim *const sim = sim_new(&model, &fast_disk);
    const uint16_t crowd = sim_add_class(sim, CLASS_ROOT, 100);
    const struct sim_job *const loner =
        add_reader(sim, sim_add_class(sim, CLASS_ROOT, 100), 1, 64 * KIB);

    for (size_t i = 0; i < 20; i++)
        add_reader(sim, crowd, 1, 64 * KIB);
    sim_run(sim, 5 * SECOND);
    assert_near(seconds_of(loner), 2.5, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(threads_of_a_class_take_turns_by_cost)
{
    struct sim *const sim = sim_new(&model, &fast_disk);

    add_reader(sim, CLASS_DEFAULT, 64, 128 * KIB);
    add_reader(sim, CLASS_DEFAULT, 4, 4 * KIB);
    add_reader(sim, CLASS_DEFAULT, 2, 32 * KIB);
    sim_run(sim, 6 * SECOND);
    for (size_t i = 0; i < 3; i++)
        assert_near(seconds_of(&sim->jobs[i]), 2, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(own_requests_compete_with_children_as_a_sibling)
{
    struct sim *const sim = sim_new(&model, &fast_disk);
    const uint16_t parent = sim_add_class(sim, CLASS_ROOT, 100);
    const struct sim_job *const own = add_reader(sim, parent, 8, 64 * KIB);
    const struct sim_job *const child =
        add_reader(sim, sim_add_class(sim, parent, 300), 8, 64 * KIB);
    const struct sim_job *const outsider = add_reader(sim, CLASS_DEFAULT, 8, 64 * KIB);

    sim_run(sim, 8 * SECOND);
    assert_near(seconds_of(own), 1, 0.01);
    assert_near(seconds_of(child), 3, 0.01);
    assert_near(seconds_of(outsider), 4, 0.01);
    sim_free(sim);
}
END_TEST

static const uint32_t returning_shares[] = {10, 100, 1000};

START_TEST(a_class_back_from_idle_starves_nobody)
{
    const uint32_t shares = returning_shares[_i];
    const double fair_part = 100.0 / (100 + shares);
    struct sim *const sim = sim_new(&model, &fast_disk);
    const struct sim_job *const steady = add_reader(sim, CLASS_DEFAULT, 16, 16 * KIB);
    struct sim_job *const sleeper =
        add_reader(sim, sim_add_class(sim, CLASS_ROOT, shares), 16, 16 * KIB);

    sim_run(sim, SECOND);
    sleeper->is_paused = true;
    sim_run(sim, 20 * SECOND);
    sleeper->is_paused = false;
    sim_run(sim, 200 * MILLISECOND);
    assert_between(steady->totals.longest_gap, 0, 3 * MILLISECOND);
    assert_near(seconds_of(steady), 0.2 * fair_part, 0.03);
    sim_free(sim);
}
END_TEST

START_TEST(an_account_lapped_by_the_clock_is_not_shut_out)
{
    struct sim *const sim = sim_new(&model, &fast_disk);
    const uint16_t idle = sim_add_class(sim, CLASS_ROOT, 100);

    add_reader(sim, CLASS_DEFAULT, 16, 16 * KIB);
    sim_run(sim, SECOND);
    node_at(&sim->control.scheduler.devices[0], idle)->among_siblings[JOINT_LEDGER].balance =
        UINT64_C(1) << 62;

    const struct sim_job *const job = add_reader(sim, idle, 16, 16 * KIB);

    sim_run(sim, SECOND);
    assert_near(seconds_of(job), 0.5, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_rare_urgent_read_never_waits)
{
    struct sim *const sim = sim_new(&model, &model);
    struct sim_job *const query = add_reader(sim, CLASS_FOREGROUND, 1, 4 * KIB);

    query->think_time = 3 * MILLISECOND;
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                      .depth = 64,
                                      .write_percent = 100,
                                      .bytes = 64 * KIB});
    sim_run(sim, 100 * MILLISECOND);
    sim_run(sim, 5 * SECOND);
    ck_assert_uint_gt(query->totals.ops[DIR_READ], 1000);
    ck_assert_uint_eq(query->totals.longest_wait, 0);
    assert_between(query->totals.longest_in_disk, 0, 3 * DEFAULT_LATENCY_GOAL);
    assert_between(sim_disk_seconds(&sim->totals, &model), 4.85, 5.02);
    sim_free(sim);
}
END_TEST

START_TEST(a_better_request_takes_over_the_next_place)
{
    struct sim *const sim = sim_new(&model, &fast_disk);
    /* Too large to overdraw, so it must wait: but for one request, not for sixty-four. */
    struct sim_job *const query = add_reader(sim, CLASS_FOREGROUND, 1, 256 * KIB);

    query->think_time = 10 * MILLISECOND;
    add_reader(sim, CLASS_BACKGROUND, 64, 256 * KIB);
    sim_run(sim, 2 * SECOND);
    assert_between(query->totals.longest_wait, 1, 1300 * MICROSECOND + sim->oversleep);
    sim_free(sim);
}
END_TEST

START_TEST(devices_do_not_hold_each_other_back)
{
    struct sim *const sim = sim_new(&model, &fast_disk);

    add_reader(sim, CLASS_DEFAULT, 16, 64 * KIB);
    add_reader(sim, CLASS_DEFAULT, 16, 64 * KIB)->device = 1;
    sim_run(sim, SECOND);
    assert_near(seconds_of(&sim->jobs[0]), 1, 0.01);
    assert_near(seconds_of(&sim->jobs[1]), 1, 0.01);
    sim_free(sim);
}
END_TEST

SUITE("shares", FOR_EACH(shares_hold_within_one_percent, splits),
      ONCE(more_threads_do_not_buy_a_larger_share), ONCE(threads_of_a_class_take_turns_by_cost),
      ONCE(own_requests_compete_with_children_as_a_sibling),
      FOR_EACH(a_class_back_from_idle_starves_nobody, returning_shares),
      ONCE(an_account_lapped_by_the_clock_is_not_shut_out), ONCE(a_rare_urgent_read_never_waits),
      ONCE(a_better_request_takes_over_the_next_place), ONCE(devices_do_not_hold_each_other_back))
