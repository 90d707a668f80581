/* Hard limits, on a simulated clock. */
#include "support/random.h"
#include "support/simulator.h"
#include "support/suite.h"

static const struct disk_model fast_disk = {{500000, 500000}, {4 * GIB, 4 * GIB}};

static struct sim_job *add_job(struct sim *sim, uint16_t class_id, unsigned depth, uint64_t bytes)
{
    return sim_add_job(
        sim, (struct sim_job){.class_id = class_id, .depth = depth, .bytes = (uint32_t)bytes});
}

static uint64_t amount_for(const struct sim_totals *totals, enum limit_kind kind)
{
    const uint64_t *const counts = kind <= LIMIT_BPS ? totals->bytes : totals->ops;
    const bool counts_reads = kind != LIMIT_WBPS && kind != LIMIT_WIOPS;
    const bool counts_writes = kind != LIMIT_RBPS && kind != LIMIT_RIOPS;

    return (counts_reads ? counts[DIR_READ] : 0) + (counts_writes ? counts[DIR_WRITE] : 0);
}

static const struct {
    enum limit_kind kind;
    uint64_t rate;
    unsigned write_percent;
    unsigned depth;
} rates[] = {
    {LIMIT_RIOPS, 250, 0, 1}, {LIMIT_WIOPS, 20000, 100, 1},    {LIMIT_IOPS, 3000, 50, 32},
    {LIMIT_RBPS, MIB, 0, 32}, {LIMIT_WBPS, 500 * MIB, 100, 8}, {LIMIT_BPS, 24 * MIB, 50, 1},
};

START_TEST(a_limit_holds_in_every_tenth_of_a_second)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);

    sim_limit(sim, CLASS_DEFAULT, rates[_i].kind, rates[_i].rate);
    add_job(sim, CLASS_DEFAULT, rates[_i].depth, 4 * KIB)->write_percent = rates[_i].write_percent;
    sim_run(sim, 100 * MILLISECOND);
    assert_near(amount_for(&sim->totals, rates[_i].kind), rates[_i].rate * 0.12, 0.05);
    for (size_t window = 0; window < 30; window++) {
        sim_run(sim, 100 * MILLISECOND);
        assert_near(amount_for(&sim->totals, rates[_i].kind), rates[_i].rate * 0.1, 0.05);
    }
    sim_free(sim);
}
END_TEST

START_TEST(small_requests_share_a_wake_up_unless_there_is_no_burst)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);
    const struct limit_config config = {.rate[LIMIT_RIOPS] = 1000,
                                        .burst = _i == 0 ? DEFAULT_BURST : 0};

    scheduler_set_limits(&sim->control.scheduler, CLASS_DEFAULT, &config, sim->now);
    add_job(sim, CLASS_DEFAULT, 1, 4 * KIB);
    sim_run(sim, SECOND);
    sim_run(sim, SECOND);
    assert_near(sim->totals.ops[DIR_READ], 1000, 0.005);
    assert_near(sim->jobs[0].totals.longest_gap, (_i == 0 ? 4 : 1) * MILLISECOND, 0.1);
    sim_free(sim);
}
END_TEST

START_TEST(children_divide_a_limited_parent_by_shares)
{
    static const uint32_t shares[] = {100, 300, 900};
    static const double expected[] = {10, 30, 20};
    struct sim *const sim = sim_new(NULL, &fast_disk);
    const uint16_t parent = sim_add_class(sim, CLASS_ROOT, 100);

    sim_limit(sim, parent, LIMIT_RBPS, 60 * MIB);
    for (size_t i = 0; i < 3; i++)
        add_job(sim, sim_add_class(sim, parent, shares[i]), _i % 2 == 0 ? 1 : 16,
                _i < 2 ? 128 * KIB : 16 * KIB << i);
    sim_limit(sim, sim->jobs[2].class_id, LIMIT_RBPS, 20 * MIB);
    sim_run(sim, 10 * SECOND);
    for (size_t i = 0; i < 3; i++)
        assert_near(sim->jobs[i].totals.bytes[DIR_READ], expected[i] * 10 * MIB, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(reads_get_three_turns_to_one)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);

    sim_limit(sim, CLASS_DEFAULT, LIMIT_IOPS, 1000);
    add_job(sim, CLASS_DEFAULT, 8, 4 * KIB);
    add_job(sim, CLASS_DEFAULT, 8, 4 * KIB)->write_percent = 100;
    sim_run(sim, 10 * SECOND);
    assert_near(sim->totals.ops[DIR_READ], 7500, 0.01);
    assert_near(sim->totals.ops[DIR_WRITE], 2500, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_class_over_its_limit_blocks_nobody_else)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);

    sim_limit(sim, CLASS_FOREGROUND, LIMIT_WIOPS, 10);
    add_job(sim, CLASS_FOREGROUND, 64, 4 * KIB)->write_percent = 100;

    const struct sim_job *const own_reads = add_job(sim, CLASS_FOREGROUND, 1, 4 * KIB);
    const struct sim_job *const other = add_job(sim, CLASS_BACKGROUND, 1, 4 * KIB);

    sim_run(sim, SECOND);
    assert_between(sim->totals.ops[DIR_WRITE], 10, 11);
    ck_assert_uint_eq(own_reads->totals.longest_wait + other->totals.longest_wait, 0);
    sim_free(sim);
}
END_TEST

START_TEST(a_child_busy_writing_still_gets_its_part_of_limited_reads)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);
    const uint16_t parent = sim_add_class(sim, CLASS_ROOT, 100);
    const uint16_t mixed = sim_add_class(sim, parent, 100);

    sim_limit(sim, parent, LIMIT_RIOPS, 1000);
    add_job(sim, mixed, 8, 4 * KIB);
    add_job(sim, sim_add_class(sim, parent, 300), 8, 4 * KIB);
    add_job(sim, mixed, 8, MIB)->write_percent = 100;
    sim_run(sim, 4 * SECOND);
    assert_near(sim->jobs[0].totals.ops[DIR_READ], 1000, 0.02);
    assert_near(sim->jobs[1].totals.ops[DIR_READ], 3000, 0.02);
    sim_free(sim);
}
END_TEST

START_TEST(a_limit_is_summed_over_devices_unless_it_names_one)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);
    const struct limit_config on_one = {.rate[LIMIT_RIOPS] = 100, .burst = DEFAULT_BURST};

    sim_limit(sim, CLASS_DEFAULT, LIMIT_RIOPS, 1000);
    add_job(sim, CLASS_DEFAULT, 4, 4 * KIB);
    add_job(sim, CLASS_DEFAULT, 4, 4 * KIB)->device = 1;
    sim_run(sim, 10 * SECOND);
    assert_near(sim->jobs[0].totals.ops[DIR_READ], 5000, 0.01);
    assert_near(sim->jobs[1].totals.ops[DIR_READ], 5000, 0.01);

    ck_assert(
        scheduler_set_device_limits(&sim->control.scheduler, CLASS_DEFAULT, 1, &on_one, sim->now));
    sim_run(sim, 10 * SECOND);
    assert_near(sim->jobs[0].totals.ops[DIR_READ], 9000, 0.01);
    assert_near(sim->jobs[1].totals.ops[DIR_READ], 1000, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_changed_limit_applies_at_once_with_no_debt)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);

    /* One request is a minute's worth. */
    sim_limit(sim, CLASS_DEFAULT, LIMIT_RBPS, KIB);
    add_job(sim, CLASS_DEFAULT, 8, 64 * KIB);
    sim_run(sim, SECOND);
    ck_assert_uint_eq(sim->totals.ops[DIR_READ], 1);

    sim_limit(sim, CLASS_DEFAULT, LIMIT_RBPS, 500 * MIB);
    sim_run(sim, 50 * MILLISECOND);
    assert_near(sim->totals.bytes[DIR_READ], 25 * MIB, 0.02);

    sim_limit(sim, CLASS_DEFAULT, LIMIT_RBPS, 25 * MIB);
    sim_run(sim, 50 * MILLISECOND);
    assert_near(sim->totals.bytes[DIR_READ], 1.25 * MIB, 0.06);

    sim_limit(sim, CLASS_DEFAULT, LIMIT_RBPS, UNLIMITED);
    sim_run(sim, 50 * MILLISECOND);
    ck_assert_uint_gt(sim->totals.bytes[DIR_READ], 150 * MIB);
    sim_free(sim);
}
END_TEST

START_TEST(burst_sets_how_much_is_saved_up)
{
    struct sim *const sim = sim_new(NULL, &fast_disk);
    const struct limit_config config = {.rate[LIMIT_RIOPS] = 10000, .burst = _i == 0 ? 0 : SECOND};

    scheduler_set_limits(&sim->control.scheduler, CLASS_DEFAULT, &config, sim->now);
    add_job(sim, CLASS_DEFAULT, 1, 4 * KIB);
    sim_run(sim, SECOND);
    assert_near(sim->totals.ops[DIR_READ], _i == 0 ? 10000 : 20000, 0.001);
    sim_free(sim);
}
END_TEST

enum {
    TREE_SECONDS = 4,
    LARGEST_REQUEST = 64 * KIB,
};

static void grow_tree(struct sim *sim, uint64_t *seed)
{
    size_t depths[CLASS_SLOTS] = {0};

    for (uint64_t classes = random_between(seed, 2, 24); classes > 0; classes--) {
        uint16_t parent = (uint16_t)random_between(seed, CLASS_BACKGROUND,
                                                   sim->control.scheduler.class_count - 1U);

        if (parent == CLASS_BACKGROUND || depths[parent] == 4)
            parent = CLASS_ROOT;

        const uint16_t id = sim_add_class(sim, parent, (uint32_t)random_between(seed, 50, 300));

        depths[id] = depths[parent] + 1;
        for (enum limit_kind kind = 0; kind < LIMIT_KINDS; kind++) {
            if (random_between(seed, 1, 6) == 1)
                sim_limit(sim, id, kind,
                          kind <= LIMIT_BPS ? random_between(seed, 10 * MIB, 100 * MIB)
                                            : random_between(seed, 500, 5000));
        }
        if (random_between(seed, 1, 4) != 1 || classes == 1)
            add_job(sim, id, 8, 4 * KIB << random_between(seed, 0, 4))->write_percent =
                100 * (unsigned)random_between(seed, 0, 1);
    }
}

static double part_of_limit(const struct sim *sim, uint16_t class_id, enum limit_kind kind)
{
    const uint64_t rate = sim->control.scheduler.classes[class_id].limits.config.rate[kind];
    uint64_t used = 0;

    for (size_t i = 0; i < sim->job_count; i++) {
        for (uint16_t id = sim->jobs[i].class_id; id != CLASS_ROOT;
             id = class_parent(&sim->control.scheduler, id))
            used += id == class_id ? amount_for(&sim->jobs[i].totals, kind) : 0;
    }
    return rate == UNLIMITED ? 0 : (double)used / (double)rate / TREE_SECONDS;
}

/* How nearly full the fullest thing that the job needs is. */
static double tightest_constraint(const struct sim *sim, const struct sim_job *job,
                                  const struct disk_model *model)
{
    double fullest = sim_disk_seconds(&sim->totals, model) / TREE_SECONDS;

    FOR_EACH_ANCESTOR (id, &sim->control.scheduler, job->class_id) {
        for (enum limit_kind kind = 0; kind < LIMIT_KINDS; kind++) {
            if (amount_for(&job->totals, kind) != 0 && part_of_limit(sim, id, kind) > fullest)
                fullest = part_of_limit(sim, id, kind);
        }
    }
    return fullest;
}

START_TEST(random_trees_pass_no_limit_starve_nobody_and_waste_nothing)
{
    uint64_t seed = (uint64_t)_i;
    const struct disk_model model = {{40000, 20000},
                                     {random_between(&seed, 100, 900) * MIB, 300 * MIB}};
    struct sim *const sim = sim_new(&model, &fast_disk);

    grow_tree(sim, &seed);
    sim_run(sim, SECOND);
    sim_run(sim, TREE_SECONDS * SECOND);
    for (uint16_t id = BUILTIN_CLASSES; id < sim->control.scheduler.class_count; id++) {
        /* The burst, and one request of the slowest kind. */
        for (enum limit_kind kind = 0; kind < LIMIT_KINDS; kind++)
            assert_between(part_of_limit(sim, id, kind), 0,
                           1 + (0.020 + (double)LARGEST_REQUEST / (10 * MIB)) / TREE_SECONDS);
    }
    for (size_t i = 0; i < sim->job_count; i++) {
        assert_between(sim->jobs[i].totals.longest_gap, 0, SECOND);
        assert_between(tightest_constraint(sim, &sim->jobs[i], &model), 0.99, 1.01);
    }
    sim_free(sim);
}
END_TEST

SUITE("limits", FOR_EACH(a_limit_holds_in_every_tenth_of_a_second, rates),
      TIMES(small_requests_share_a_wake_up_unless_there_is_no_burst, 2),
      TIMES(children_divide_a_limited_parent_by_shares, 4), ONCE(reads_get_three_turns_to_one),
      ONCE(a_class_over_its_limit_blocks_nobody_else),
      ONCE(a_child_busy_writing_still_gets_its_part_of_limited_reads),
      ONCE(a_limit_is_summed_over_devices_unless_it_names_one),
      ONCE(a_changed_limit_applies_at_once_with_no_debt), TIMES(burst_sets_how_much_is_saved_up, 2),
      TIMES(random_trees_pass_no_limit_starve_nobody_and_waste_nothing, 60))
