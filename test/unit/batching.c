/* A disk with no model that reports completions only when it is empty, on a simulated clock. */
#include "support/random.h"
#include "support/simulator.h"
#include "support/suite.h"

/* A write of 128 KiB takes 135 us, and a restart 100. So a plain window that keeps the disk 86%
 * busy is five writes, and a read may wait 775 us. */
static const struct disk_model speed = {{100000, 100000}, {1000 * MIB, 1000 * MIB}};

static struct sim *flooded_disk(void)
{
    struct sim *const sim = sim_new(NULL, &speed);

    sim->disks[0].restart_time = 100 * MICROSECOND;
    class_at(&sim->scheduler, CLASS_BACKGROUND)->is_outranked = true;
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                      .depth = 64,
                                      .write_percent = 100,
                                      .bytes = 128 * KIB});
    return sim;
}

static struct sim_job *add_query(struct sim *sim, uint64_t think_time)
{
    return sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                             .depth = 1,
                                             .bytes = 4 * KIB,
                                             .think_time = think_time,
                                             .is_timed = true});
}

/* Returns the part of the time for which the disk worked. */
static double measure(struct sim *sim)
{
    sim_run(sim, 2 * SECOND);
    sim_run(sim, 2 * SECOND);
    return sim_disk_seconds(&sim->totals, &speed) * sim->disks[0].slowdown / 2;
}

START_TEST(feeding_gives_more_bandwidth_and_shorter_waits_than_a_window)
{
    struct sim *const sim = flooded_disk();

    add_query(sim, 2 * MILLISECOND);
    assert_between(measure(sim), 0.86, 1);
    assert_between(sim_p99(sim), 1, 520 * MICROSECOND);
    sim_free(sim);
}
END_TEST

START_TEST(feeding_follows_a_disk_whose_speed_swings)
{
    struct sim *const sim = flooded_disk();
    uint64_t seed = 1;
    uint64_t p99s = 0;
    double busy = 0;

    add_query(sim, 2 * MILLISECOND);
    for (size_t i = 0; i < 100; i++) {
        sim->disks[0].slowdown = (double)random_between(&seed, 70, 130) / 100;
        sim_run(sim, 20 * MILLISECOND);
        sim_run(sim, 30 * MILLISECOND);
        p99s += sim_p99(sim);
        busy += sim_disk_seconds(&sim->totals, &speed) * sim->disks[0].slowdown / 3;
    }
    assert_between((double)p99s / 100, 1, 520 * MICROSECOND);
    assert_between(busy, 0.85, 1);
    sim_free(sim);
}
END_TEST

START_TEST(frequent_reads_leave_the_flood_what_a_window_would)
{
    struct sim *const sim = flooded_disk();
    struct sim_job *const query = add_query(sim, 2 * MILLISECOND);

    sim->disks[0].restart_time = 50 * MICROSECOND;
    sim_run(sim, SECOND);
    query->think_time = 10 * MICROSECOND;
    assert_between(measure(sim), 0.88, 1);
    sim_free(sim);
}
END_TEST

START_TEST(reads_that_we_hear_of_late_keep_the_window)
{
    struct sim *const sim = flooded_disk();
    struct sim_job *const query = add_query(sim, 2 * MILLISECOND);

    sim_run(sim, SECOND);
    query->is_unannounced = true;
    assert_between(measure(sim), 0.78, 1);
    assert_between(sim_p99(sim), 1, 700 * MICROSECOND);
    sim_free(sim);
}
END_TEST

static const struct {
    uint32_t bytes;
    bool is_outranked;
} hurried[] = {{64 * KIB, false}, {4 * KIB, true}};

START_TEST(feeding_stops_for_what_is_small_or_not_outranked)
{
    struct sim *const sim = flooded_disk();

    add_query(sim, 2 * MILLISECOND)->bytes = hurried[_i].bytes;
    class_at(&sim->scheduler, CLASS_FOREGROUND)->is_outranked = hurried[_i].is_outranked;
    assert_between(measure(sim), 0.86, 1);
    assert_between(sim_p99(sim), 1, 650 * MICROSECOND);
    sim_free(sim);
}
END_TEST

START_TEST(a_stalled_disk_is_given_little_more_than_a_window)
{
    struct sim *const sim = flooded_disk();

    add_query(sim, 500 * MILLISECOND);
    sim_run(sim, 4 * SECOND);
    sim->disks[0].free_at += 30 * MILLISECOND;
    sim_run(sim, 30 * MILLISECOND);
    assert_between(sim->most_in_disk, 5, 8);
    sim_free(sim);
}
END_TEST

START_TEST(a_request_that_hangs_stops_feeding_only_until_its_lease_ends)
{
    struct sim *const sim = flooded_disk();

    add_query(sim, 2 * MILLISECOND);
    sim_run(sim, SECOND);
    add_query(sim, 0)->hangs = true;
    assert_between(measure(sim), 0.86, 1);
    sim_free(sim);
}
END_TEST

START_TEST(a_flood_that_turns_to_small_requests_is_not_left_with_the_lead)
{
    struct sim *const sim = flooded_disk();

    add_query(sim, 2 * MILLISECOND);
    sim_run(sim, SECOND);
    sim->jobs[0].bytes = 32 * KIB;
    sim_run(sim, 110 * MILLISECOND);
    sim_run(sim, 20 * MILLISECOND);
    assert_between(sim_disk_seconds(&sim->totals, &speed) / 0.02, 0.78, 1);
    sim_free(sim);
}
END_TEST

static const uint64_t base_latencies[] = {0, 100 * MICROSECOND, 2 * MILLISECOND};

START_TEST(a_disk_that_reports_each_request_is_not_fed)
{
    struct sim *const sim = flooded_disk();

    add_query(sim, 2 * MILLISECOND);
    sim_run(sim, SECOND);
    ck_assert(batching_is_proven(&sim->scheduler.devices[0].batching));
    sim->disks[0].restart_time = 0;
    sim->disks[0].base_latency = base_latencies[_i];
    sim_run(sim, 200 * MILLISECOND);
    size_t suspicions = 0;

    for (size_t i = 0; i < 500; i++) {
        sim_run(sim, 2 * MILLISECOND);
        suspicions += batching_is_suspected(&sim->scheduler.devices[0].batching);
        ck_assert(!batching_is_proven(&sim->scheduler.devices[0].batching));
    }
    assert_between(suspicions, 0, 25);
    sim_free(sim);
}
END_TEST

#define WRITE_COST (100 * MICROSECOND * TOKENS_PER_NS)
#define WINDOW ((struct batch_bounds){4 * WRITE_COST, NEVER})

/* Batches of six writes that were sent `spacing` apart. Returns when the last was reported. */
static uint64_t report_batches(struct batching *batching, uint64_t silence, uint64_t spacing)
{
    const uint64_t writes = 6;
    uint64_t now = SECOND;

    for (size_t batch = 0; batch < 100; batch++, now += silence) {
        batching_note_start(batching, now);
        for (uint64_t i = 0; i < writes; i++)
            batching_note_done(batching,
                               (struct finished){.cost = WRITE_COST,
                                                 .sent_at = now + i * spacing,
                                                 .others_in_flight = (writes - 1 - i) * WRITE_COST},
                               WINDOW, now + silence);
    }
    return now;
}

static const struct {
    uint64_t silence;
    uint64_t spacing;
    bool is_suspected;
    bool is_proven;
} patterns[] = {
    {600 * MICROSECOND, 80 * MICROSECOND, true, true},
    {600 * MICROSECOND, 0, true, false},
    {120 * MICROSECOND, 16 * MICROSECOND, false, false},
};

START_TEST(only_long_batches_with_latecomers_are_proof)
{
    struct batching batching = {0};

    report_batches(&batching, patterns[_i].silence, patterns[_i].spacing);
    ck_assert_int_eq(batching_is_suspected(&batching), patterns[_i].is_suspected);
    ck_assert_int_eq(batching_is_proven(&batching), patterns[_i].is_proven);
}
END_TEST

/* Each write takes three times its price. The lead is 1.5 writes, and five are in flight. That
 * makes 1050 us, to the step. */
START_TEST(feeding_goes_by_the_measured_speed_and_not_the_price)
{
    struct batching batching = {0};
    const uint64_t now = report_batches(&batching, 1800 * MICROSECOND, 240 * MICROSECOND);

    assert_near(batching_next_due(&batching, 5 * WRITE_COST, false, WINDOW, now) - now,
                1000 * MICROSECOND, 0.01);
}
END_TEST

START_TEST(feeding_never_sleeps_for_less_than_a_hypervisor_would_spin)
{
    struct batching batching = {0};
    const uint64_t now = report_batches(&batching, 600 * MICROSECOND, 80 * MICROSECOND);
    uint64_t last = now;

    for (uint64_t writes = 0; writes < 6; writes++) {
        const uint64_t due = batching_next_due(&batching, writes * WRITE_COST, false, WINDOW, now);

        ck_assert(due == last || due > last + 200 * MICROSECOND);
        last = due;
    }
    assert_between(last - now, 250 * MICROSECOND, 500 * MICROSECOND);
}
END_TEST

SUITE("batching", ONCE(feeding_gives_more_bandwidth_and_shorter_waits_than_a_window),
      ONCE(feeding_follows_a_disk_whose_speed_swings),
      ONCE(frequent_reads_leave_the_flood_what_a_window_would),
      ONCE(reads_that_we_hear_of_late_keep_the_window),
      FOR_EACH(feeding_stops_for_what_is_small_or_not_outranked, hurried),
      ONCE(a_stalled_disk_is_given_little_more_than_a_window),
      ONCE(a_request_that_hangs_stops_feeding_only_until_its_lease_ends),
      ONCE(a_flood_that_turns_to_small_requests_is_not_left_with_the_lead),
      FOR_EACH(a_disk_that_reports_each_request_is_not_fed, base_latencies),
      FOR_EACH(only_long_batches_with_latecomers_are_proof, patterns),
      ONCE(feeding_never_sleeps_for_less_than_a_hypervisor_would_spin),
      ONCE(feeding_goes_by_the_measured_speed_and_not_the_price))
