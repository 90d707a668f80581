/* A disk with no model, on a simulated clock. */
#include "support/random.h"
#include "support/simulator.h"
#include "support/suite.h"

/* The knee, in requests, is one plus the base latency over the time that one request takes. */
static const struct disk_kind {
    const char *name;
    struct disk_model speed;
    uint64_t base_latency;
    uint32_t bytes;
    uint64_t settling_time;
} disks[] = {
    {"NVMe", {{600000, 600000}, {6 * GIB, 6 * GIB}}, 90 * MICROSECOND, 4 * KIB, SECOND},
    {"NVMe, large", {{600000, 600000}, {6 * GIB, 6 * GIB}}, 90 * MICROSECOND, 128 * KIB, SECOND},
    {"SATA", {{80000, 80000}, {500 * MIB, 500 * MIB}}, 160 * MICROSECOND, 4 * KIB, 2 * SECOND},
    {"rotating", {{125, 125}, {150 * MIB, 150 * MIB}}, 0, 64 * KIB, 120 * SECOND},
    {"cloud", {{16000, 16000}, {1000 * MIB, 1000 * MIB}}, 2 * MILLISECOND, 16 * KIB, 30 * SECOND},
    {"cloud, large",
     {{16000, 16000}, {1000 * MIB, 1000 * MIB}},
     2 * MILLISECOND,
     128 * KIB,
     30 * SECOND},
    {"nearby, large",
     {{100000, 100000}, {2 * GIB, 2 * GIB}},
     500 * MICROSECOND,
     128 * KIB,
     5 * SECOND},
};

static struct sim_job *add_bulk(struct sim *sim, uint32_t bytes)
{
    return sim_add_job(
        sim, (struct sim_job){
                 .class_id = CLASS_BACKGROUND, .depth = 240, .write_percent = 100, .bytes = bytes});
}

static struct sim_job *add_query(struct sim *sim, uint64_t think_time)
{
    return sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                             .depth = 1,
                                             .bytes = 4 * KIB,
                                             .think_time = think_time});
}

static double seconds_for_one(const struct disk_kind *disk)
{
    return sim_disk_seconds(
        &(struct sim_totals){.ops[DIR_WRITE] = 1, .bytes[DIR_WRITE] = disk->bytes}, &disk->speed);
}

/* A read waits for a few requests at most, and for half of the round trip. */
static void assert_settles(struct sim *sim, const struct disk_kind *disk, double slowdown)
{
    const double each = seconds_for_one(disk) * slowdown * 1e9;

    sim->disks[0].slowdown = slowdown;
    sim_run(sim, disk->settling_time);
    sim_run(sim, disk->settling_time);

    const double busy =
        sim_disk_seconds(&sim->totals, &disk->speed) * slowdown * 1e9 / (double)disk->settling_time;

    ck_assert_msg(busy >= 0.88 &&
                      (double)sim_p99(sim) <= 2 * (double)disk->base_latency + 4 * each + 600e3,
                  "%s x%g: the disk is busy for %g of the time, and the p99 is %g us", disk->name,
                  slowdown, busy, (double)sim_p99(sim) / 1e3);
}

START_TEST(the_window_settles_at_the_knee_and_follows_the_disk)
{
    const struct disk_kind *const disk = &disks[_i];
    struct sim *const sim = sim_new(NULL, &disk->speed);

    sim->disks[0].base_latency = disk->base_latency;
    add_bulk(sim, disk->bytes);
    add_query(sim, max_u64(5 * MILLISECOND, (uint64_t)(seconds_for_one(disk) * 50e9)))->is_timed =
        true;
    assert_settles(sim, disk, 1);
    assert_settles(sim, disk, 4);
    assert_settles(sim, disk, 1);
    assert_settles(sim, disk, 0.25);
    sim_free(sim);
}
END_TEST

static const struct disk_model serial_disk = {{100000, 100000}, {1000 * MIB, 1000 * MIB}};

/* Eight writers are fewer than the first window holds, and than one that suited larger writes. */
static const uint32_t first_sizes[] = {128 * KIB, 8 * MIB};

START_TEST(the_knee_is_found_below_a_load_that_never_fills_the_window)
{
    struct sim *const sim = sim_new(NULL, &serial_disk);
    struct sim_job *const bulk = add_bulk(sim, first_sizes[_i]);
    const struct sim_job *const query = add_query(sim, MILLISECOND);

    sim->disks[0].base_latency = 10 * MICROSECOND;
    bulk->depth = 8;
    sim_run(sim, 2 * SECOND);
    bulk->bytes = 128 * KIB;
    sim_run(sim, 5 * SECOND);
    sim_run(sim, SECOND);
    /* All eight would take 1080 us. */
    assert_between(query->totals.longest_in_disk + query->totals.longest_wait, 1,
                   650 * MICROSECOND);
    assert_between(sim_disk_seconds(&sim->totals, &serial_disk), 0.9, 1.02);
    sim_free(sim);
}
END_TEST

START_TEST(a_load_below_the_knee_keeps_its_speed_and_the_window)
{
    struct sim *const sim = sim_new(NULL, &serial_disk);
    struct sim_job *const bulk = add_bulk(sim, 128 * KIB);
    sim->disks[0].base_latency = 4 * MILLISECOND;
    add_query(sim, 20 * MILLISECOND);
    bulk->depth = 200;
    sim_run(sim, 30 * SECOND);

    const uint64_t window = sim->control.scheduler.devices[0].bucket.window;

    bulk->is_paused = true;
    sim_run(sim, 50 * MILLISECOND);
    bulk->is_paused = false;
    bulk->depth = 12;
    sim_run(sim, 30 * SECOND);
    assert_near(bulk->totals.ops[DIR_WRITE], 30 * 12 / 4.135e-3, 0.03);
    assert_near(sim->control.scheduler.devices[0].bucket.window, window, 0.2);
    sim_free(sim);
}
END_TEST

/* As when a virtual machine loses its cores. A third of the time goes in stalls. */
START_TEST(stalls_do_not_leave_the_disk_idle_between_them)
{
    struct sim *const sim = sim_new(NULL, &serial_disk);
    uint64_t seed = 1;
    double busy = 0;

    sim->disks[0].base_latency = 100 * MICROSECOND;
    add_bulk(sim, 128 * KIB);
    add_query(sim, MILLISECOND);
    for (size_t i = 0; i < 1000; i++) {
        sim->disks[0].channel[0].busy_until += (double)random_between(&seed, 1, 3) * MILLISECOND;
        sim_run(sim, 6 * MILLISECOND);
        busy += sim_disk_seconds(&sim->totals, &serial_disk);
    }
    assert_between(busy, 0.75 * 4, 4.1);
    sim_free(sim);
}
END_TEST

/* Every read waits for a part or more, which says nothing about the disk. */
START_TEST(parts_do_not_feed_on_our_own_queue)
{
    const struct demand large = {.class_id = CLASS_BACKGROUND, .is_write = true};
    struct sim *const sim = sim_new(NULL, &serial_disk);

    add_bulk(sim, 128 * KIB);
    add_query(sim, MILLISECOND);
    sim_run(sim, 5 * SECOND);
    assert_between(control_part_size(&sim->control, &large, sim->now), 128 * KIB, 512 * KIB);
    sim_free(sim);
}
END_TEST

START_TEST(small_reads_that_crowd_nothing_never_wait)
{
    struct sim *const sim = sim_new(NULL, &disks[0].speed);
    struct sim_job *const queries = add_query(sim, 50 * MICROSECOND);

    sim->disks[0].base_latency = disks[0].base_latency;
    class_at(&sim->control.scheduler, CLASS_BACKGROUND)->is_outranked = true;
    queries->depth = 16;
    add_query(sim, 5 * MILLISECOND)->class_id = CLASS_BACKGROUND;
    sim_run(sim, SECOND);
    sim_run(sim, 2 * SECOND);
    assert_between(queries->totals.ops[DIR_READ], 200000, 240000);
    ck_assert_uint_eq(queries->totals.longest_wait, 0);
    assert_between(sim->totals.longest_wait, 0, MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(nothing_is_held_back_unless_classes_compete)
{
    const struct demand large = {.class_id = CLASS_BACKGROUND, .is_write = true};
    struct sim *const sim = sim_new(NULL, &disks[2].speed);
    const struct sim_job *const bulk = add_bulk(sim, 64 * KIB);

    sim_run(sim, SECOND);
    ck_assert_uint_eq(bulk->totals.longest_wait, 0);
    ck_assert_uint_eq(control_part_size(&sim->control, &large, sim->now), NO_SPLIT);

    /* Even one read a second is protected. */
    struct sim_job *const query = add_query(sim, SECOND);

    sim_run(sim, 4 * SECOND);
    sim_run(sim, 10 * SECOND);
    assert_between(query->totals.longest_in_disk + query->totals.longest_wait, 1, MILLISECOND);
    assert_between(control_part_size(&sim->control, &large, sim->now), MIN_PART, MIB);

    query->is_paused = true;
    sim_run(sim, 6 * SECOND);
    sim_run(sim, SECOND);
    ck_assert_uint_eq(bulk->totals.longest_wait, 0);
    sim_free(sim);
}
END_TEST

START_TEST(a_class_that_outranks_a_flood_is_protected_with_turns_far_apart)
{
    struct sim *const sim = sim_new(NULL, &disks[2].speed);
    const struct sim_job *const query = add_query(sim, 10 * SECOND);
    const bool outranks = _i == 0;

    class_at(&sim->control.scheduler, outranks ? CLASS_BACKGROUND : CLASS_FOREGROUND)
        ->is_outranked = true;
    add_bulk(sim, 64 * KIB);
    sim_run(sim, 15 * SECOND);
    sim_run(sim, 30 * SECOND);
    assert_between(query->totals.longest_in_disk + query->totals.longest_wait,
                   outranks ? 1 : 20 * MILLISECOND, outranks ? MILLISECOND : SECOND);
    sim_free(sim);
}
END_TEST

static const unsigned few_threads[] = {6, 16};

/* Each takes 0.4 ms, so all sixteen would put 6 ms ahead of a read. */
START_TEST(a_few_threads_of_small_requests_are_held_to_the_knee)
{
    const struct disk_model slow = {{3000, 3000}, {125 * MIB, 125 * MIB}};
    struct sim *const sim = sim_new(NULL, &slow);

    sim->disks[0].base_latency = 200 * MICROSECOND;
    class_at(&sim->control.scheduler, CLASS_BACKGROUND)->is_outranked = true;
    add_bulk(sim, 8 * KIB)->depth = few_threads[_i];
    add_query(sim, 10 * MILLISECOND)->is_timed = true;
    sim_run(sim, 3 * SECOND);
    sim_run(sim, 5 * SECOND);
    assert_between(sim_p99(sim), 1, 1800 * MICROSECOND);
    assert_between(sim_disk_seconds(&sim->totals, &slow), 4.5, 5.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_reader_behind_seconds_of_queue_is_rescued)
{
    struct sim *const sim = sim_new(NULL, &disks[3].speed);

    add_bulk(sim, MIB);
    sim_run(sim, SECOND);

    const struct sim_job *const query = add_query(sim, 100 * MILLISECOND);

    sim_run(sim, 4 * SECOND);
    assert_between(query->totals.longest_in_disk, 3 * SECOND, 4 * SECOND);
    sim_run(sim, 20 * SECOND);
    sim_run(sim, 10 * SECOND);
    assert_between(query->totals.longest_in_disk + query->totals.longest_wait, 1,
                   100 * MILLISECOND);
    sim_free(sim);
}
END_TEST

START_TEST(shares_hold_with_no_model)
{
    struct sim *const sim = sim_new(NULL, &disks[2].speed);

    sim->disks[0].base_latency = disks[2].base_latency;
    add_bulk(sim, 16 * KIB);
    add_bulk(sim, 16 * KIB)->class_id = CLASS_DEFAULT;
    sim_run(sim, SECOND);
    sim_run(sim, 4 * SECOND);
    assert_near((double)sim->jobs[1].totals.ops[DIR_WRITE] /
                    (double)sim->jobs[0].totals.ops[DIR_WRITE],
                10, 0.01);
    sim_free(sim);
}
END_TEST

SUITE("learning", FOR_EACH(the_window_settles_at_the_knee_and_follows_the_disk, disks),
      FOR_EACH(the_knee_is_found_below_a_load_that_never_fills_the_window, first_sizes),
      ONCE(a_load_below_the_knee_keeps_its_speed_and_the_window),
      ONCE(stalls_do_not_leave_the_disk_idle_between_them),
      ONCE(parts_do_not_feed_on_our_own_queue), ONCE(small_reads_that_crowd_nothing_never_wait),
      ONCE(nothing_is_held_back_unless_classes_compete),
      TIMES(a_class_that_outranks_a_flood_is_protected_with_turns_far_apart, 2),
      FOR_EACH(a_few_threads_of_small_requests_are_held_to_the_knee, few_threads),
      ONCE(a_reader_behind_seconds_of_queue_is_rescued), ONCE(shares_hold_with_no_model))
