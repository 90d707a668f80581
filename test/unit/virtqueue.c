/* A disk with no model whose virtqueue holds about 1 MiB, on a simulated clock. */
#include "support/random.h"
#include "support/simulator.h"
#include "support/suite.h"

static const struct virtqueue small = {256, 4 * KIB};

static const struct {
    struct virtqueue virtqueue;
    uint64_t bytes;
    uint64_t depth;
    uint64_t largest_part;
} fits[] = {
    {{256, 4 * KIB}, 128 * KIB, 7, 960 * KIB},   {{256, 4 * KIB}, 512 * KIB, 1, 960 * KIB},
    {{256, 4 * KIB}, 512, 84, 960 * KIB},        {{256, 4 * KIB}, UINT64_MAX, 1, 960 * KIB},
    {{128, 64 * KIB}, MIB, 6, 123 * (64 * KIB)}, {{0, 4 * KIB}, MIB, UINT32_MAX, NO_SPLIT},
    {{3, 4 * KIB}, MIB, UINT32_MAX, NO_SPLIT},   {{256, 0}, MIB, UINT32_MAX, NO_SPLIT},
};

START_TEST(what_fits_leaves_room_for_a_read)
{
    ck_assert_uint_eq(virtqueue_depth(fits[_i].virtqueue, fits[_i].bytes), fits[_i].depth);
    ck_assert_uint_eq(virtqueue_largest_part(fits[_i].virtqueue), fits[_i].largest_part);
}
END_TEST

static struct sim *new_disk(uint64_t bandwidth, uint64_t restart_time)
{
    struct sim *const sim =
        sim_new(NULL, &(struct disk_model){{200000, 200000}, {bandwidth, bandwidth}});

    sim->disks[0].restart_time = restart_time;
    sim->disks[0].has_counters = true;
    sim->disks[0].virtqueue = small;
    class_at(&sim->scheduler, CLASS_BACKGROUND)->is_outranked = true;
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                      .depth = 1,
                                      .bytes = 4 * KIB,
                                      .think_time = MILLISECOND,
                                      .is_timed = true});
    return sim;
}

static void add_queued_flood(struct sim *sim)
{
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                      .depth = 64,
                                      .write_percent = 100,
                                      .bytes = 128 * KIB});
}

static void add_blocking_flood(struct sim *sim)
{
    for (size_t i = 0; i < 16; i++)
        sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                          .depth = 1,
                                          .blocks = true,
                                          .write_percent = 100,
                                          .bytes = MIB,
                                          .think_time = 5 * MICROSECOND});
}

struct means {
    double busy;
    double longest_wait;
    double most_in_disk;
};

/* Over spells of 20 ms. The disk's speed changes every 2 ms, so trials do not agree. */
static struct means run_erratically(struct sim *sim, size_t spells)
{
    struct sim_disk *const disk = &sim->disks[0];
    const size_t steps = 10;
    const uint64_t step = 2 * MILLISECOND;
    struct means means = {0};

    for (size_t i = 0; i < spells; i++) {
        uint64_t longest = 0;
        uint64_t most = 0;

        for (size_t j = 0; j < steps; j++) {
            disk->slowdown = (double)random_between(&sim->random, 85, 115) / 100;
            sim_run(sim, step);
            means.busy += sim_disk_seconds(&sim->totals, &disk->speed) * disk->slowdown * SECOND /
                          (double)(step * steps * spells);
            longest = max_u64(longest, sim->sample_count != 0 ? sim_p99(sim) : 0);
            most = max_u64(most, sim->most_in_disk);
        }
        means.longest_wait += (double)longest / (double)spells;
        means.most_in_disk += (double)most / (double)spells;
    }
    return means;
}

/* Without the limit, 0.6 ms would be 17 writes. */
START_TEST(a_fast_disk_is_given_what_fits_within_a_tenth_of_a_second)
{
    struct sim *const sim = new_disk(4 * GIB, 50 * MICROSECOND);

    add_queued_flood(sim);
    run_erratically(sim, 5);
    for (size_t spells = 2; spells <= 100; spells *= 50) {
        const struct means means = run_erratically(sim, spells);

        /* With the read. */
        assert_between(means.most_in_disk, 7.5, 9);
        assert_between(means.busy, 0.8, 1);
    }
    sim_free(sim);
}
END_TEST

/* The first price is far too high for this disk, so the trials that correct it get no rest. */
START_TEST(with_no_limit_the_short_window_is_reached_as_soon)
{
    struct sim *const sim = new_disk(4 * GIB, 50 * MICROSECOND);

    sim->disks[0].virtqueue = (struct virtqueue){0};
    add_queued_flood(sim);
    run_erratically(sim, 5);

    const struct means means = run_erratically(sim, 5);

    assert_between(means.most_in_disk, 17, 27);
    assert_between(means.busy, 0.9, 1);
    sim_free(sim);
}
END_TEST

static const struct {
    uint64_t bandwidth;
    uint64_t restart_time;
    double least_busy;
    uint64_t longest_wait;
} speeds[] = {
    {GIB, 80 * MICROSECOND, 0.84, 650 * MICROSECOND},
    {4 * GIB, 20 * MICROSECOND, 0.8, 200 * MICROSECOND},
};

START_TEST(threads_in_long_turns_send_one_part_at_a_time)
{
    struct sim *const sim = new_disk(speeds[_i].bandwidth, speeds[_i].restart_time);

    add_blocking_flood(sim);
    run_erratically(sim, 15);

    const struct means means = run_erratically(sim, 100);

    assert_between(means.most_in_disk, 2, 2.3);
    assert_between(means.busy, speeds[_i].least_busy, 1);
    assert_between(means.longest_wait, 1, speeds[_i].longest_wait);
    sim_free(sim);
}
END_TEST

START_TEST(the_window_narrows_to_one_part_when_long_turns_begin_late)
{
    struct sim *const sim = new_disk(4 * GIB, 20 * MICROSECOND);
    struct sim_job *const small_writer =
        sim_add_job(sim, (struct sim_job){.class_id = CLASS_BACKGROUND,
                                          .depth = 1,
                                          .write_percent = 100,
                                          .bytes = 4 * KIB,
                                          .think_time = 10 * MILLISECOND});

    add_blocking_flood(sim);
    assert_between(run_erratically(sim, 150).most_in_disk, 2.9, 5);
    small_writer->is_paused = true;
    run_erratically(sim, 30);
    assert_between(run_erratically(sim, 20).most_in_disk, 2, 2.3);
    sim_free(sim);
}
END_TEST

/* Feeding would take a window of six writes to nine. */
START_TEST(feeding_stops_at_what_fits)
{
    struct sim *const sim = new_disk(1400 * MIB, 100 * MICROSECOND);

    add_queued_flood(sim);
    run_erratically(sim, 15);
    assert_between(run_erratically(sim, 100).most_in_disk, 7, 8.3);
    ck_assert(batching_is_proven(&sim->scheduler.devices[0].batching));
    sim_free(sim);
}
END_TEST

SUITE("virtqueue", FOR_EACH(what_fits_leaves_room_for_a_read, fits),
      ONCE(a_fast_disk_is_given_what_fits_within_a_tenth_of_a_second),
      ONCE(with_no_limit_the_short_window_is_reached_as_soon),
      FOR_EACH(threads_in_long_turns_send_one_part_at_a_time, speeds),
      ONCE(the_window_narrows_to_one_part_when_long_turns_begin_late),
      ONCE(feeding_stops_at_what_fits))
