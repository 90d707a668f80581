/* Blocking threads' turns, on a simulated clock. */
#include "support/simulator.h"
#include "support/suite.h"

/* A write of 256 KiB takes 260 us. One in flight keeps the disk busy, but for hand-overs. */
static const struct disk_model speed = {{100000, 100000}, {1000 * MIB, 1000 * MIB}};

enum {
    THREADS = 8,
};

#define WRITE_TIME (260 * MICROSECOND)
#define LONG_TURN (8 * MILLISECOND)

static struct sim_job *add_writer(struct sim *sim, uint16_t class_id)
{
    return sim_add_job(sim, (struct sim_job){.class_id = class_id,
                                             .depth = 1,
                                             .blocks = true,
                                             .write_percent = 100,
                                             .bytes = 256 * KIB,
                                             .think_time = 5 * MICROSECOND});
}

static struct sim *flooded_disk(void)
{
    struct sim *const sim = sim_new(NULL, &speed);

    class_at(&sim->scheduler, CLASS_BACKGROUND)->is_outranked = true;
    for (size_t i = 0; i < THREADS; i++)
        add_writer(sim, CLASS_BACKGROUND);
    sim_add_job(sim, (struct sim_job){.class_id = CLASS_FOREGROUND,
                                      .depth = 1,
                                      .bytes = 4 * KIB,
                                      .think_time = 2 * MILLISECOND,
                                      .is_timed = true});
    return sim;
}

/* Returns the part of the time for which the disk worked. */
static double measure(struct sim *sim)
{
    sim_run(sim, 2 * SECOND);
    sim_run(sim, 4 * SECOND);
    return sim_disk_seconds(&sim->totals, &speed) / 4;
}

START_TEST(long_turns_keep_the_disk_busy_and_are_fair)
{
    struct sim *const sim = flooded_disk();

    assert_between(measure(sim), 0.96, 1);
    assert_between(sim_p99(sim), 1, 2 * WRITE_TIME + 50 * MICROSECOND);
    for (size_t i = 0; i < THREADS; i++) {
        assert_near(sim->jobs[i].totals.ops[DIR_WRITE],
                    (double)sim->totals.ops[DIR_WRITE] / THREADS, 0.03);
        assert_between(sim->jobs[i].totals.longest_wait, 1, THREADS * (LONG_TURN + WRITE_TIME));
    }
    sim_free(sim);
}
END_TEST

START_TEST(a_class_that_is_not_outranked_has_short_turns)
{
    struct sim *const sim = flooded_disk();

    class_at(&sim->scheduler, CLASS_BACKGROUND)->is_outranked = false;
    measure(sim);
    assert_between(sim->totals.longest_wait, 1, 2 * (THREADS * WRITE_TIME));
    sim_free(sim);
}
END_TEST

static const struct {
    uint32_t bytes;
    uint64_t think_time;
    bool blocks;
} impatient[] = {
    {4 * KIB, 5 * MICROSECOND, true},
    {256 * KIB, 10 * MILLISECOND, true},
    {256 * KIB, 5 * MICROSECOND, false},
};

START_TEST(one_thread_that_is_no_flood_makes_all_turns_short)
{
    struct sim *const sim = flooded_disk();
    struct sim_job *const other = add_writer(sim, CLASS_BACKGROUND);

    other->bytes = impatient[_i].bytes;
    other->think_time = impatient[_i].think_time;
    other->blocks = impatient[_i].blocks;
    measure(sim);
    assert_between(other->totals.longest_wait, 1, 2 * (THREADS * WRITE_TIME));
    sim_free(sim);
}
END_TEST

/* Waiting for each pause would idle the disk for 2 ms, where a hand-over takes 0.06. */
static const unsigned calls_between_pauses[] = {1, 2, 3, 10, 25, 30, 40, 60, 200};

START_TEST(threads_that_pause_cost_the_disk_no_more_than_hand_overs_would)
{
    struct sim *const sim = flooded_disk();

    for (size_t i = 0; i < THREADS; i++) {
        sim->jobs[i].pause_every = calls_between_pauses[_i];
        sim->jobs[i].pause = 2 * MILLISECOND;
    }
    assert_between(measure(sim), 0.78, 1);
    sim_free(sim);
}
END_TEST

START_TEST(room_that_is_kept_for_a_thread_that_has_gone_lapses)
{
    struct sim *const sim = flooded_disk();
    struct sim_job *const query = &sim->jobs[THREADS];
    struct sim_job *holder;
    const uint64_t run = 4 * MILLISECOND;

    query->think_time = 50 * MILLISECOND;
    measure(sim);
    do {
        sim_run(sim, 3 * WRITE_TIME);
        for (holder = sim->jobs; holder < query && holder->totals.ops[DIR_WRITE] < 2;)
            holder++;
    } while (holder == query);
    holder->is_paused = true;
    sim_run(sim, run);
    assert_between(sim_disk_seconds(&sim->totals, &speed) * SECOND, run - 2600 * MICROSECOND,
                   run - 1700 * MICROSECOND);
    sim_free(sim);
}
END_TEST

START_TEST(shares_hold_between_classes_that_have_long_turns)
{
    struct sim *const sim = flooded_disk();
    const struct sim_job *rivals[2];
    uint64_t writes = 0;

    class_at(&sim->scheduler, CLASS_DEFAULT)->is_outranked = true;
    class_at(&sim->scheduler, CLASS_DEFAULT)->shares = 3;
    class_at(&sim->scheduler, CLASS_BACKGROUND)->shares = 1;
    for (size_t i = 0; i < ARRAY_LENGTH(rivals); i++)
        rivals[i] = add_writer(sim, CLASS_DEFAULT);
    measure(sim);
    for (size_t i = 0; i < ARRAY_LENGTH(rivals); i++)
        writes += rivals[i]->totals.ops[DIR_WRITE];
    assert_near((double)writes / (double)sim->totals.ops[DIR_WRITE], 0.75, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(one_stall_does_not_end_a_new_threads_long_turns)
{
    struct habit habit = {0};
    uint64_t now = SECOND;
    const uint64_t absences[] = {5 * MICROSECOND, 30 * MILLISECOND};

    for (size_t i = 0; i < ARRAY_LENGTH(absences); i++) {
        habit_note_leaving(&habit, now);
        now += absences[i];
        habit_note_arrival(&habit, now);
    }
    ck_assert_int_eq(habit_expect(&habit, (struct ended_request){now, false, true}, now),
                     SUCCESSOR_LIKELY);
}
END_TEST

SUITE("anticipation", ONCE(long_turns_keep_the_disk_busy_and_are_fair),
      ONCE(a_class_that_is_not_outranked_has_short_turns),
      FOR_EACH(one_thread_that_is_no_flood_makes_all_turns_short, impatient),
      FOR_EACH(threads_that_pause_cost_the_disk_no_more_than_hand_overs_would,
               calls_between_pauses),
      ONCE(room_that_is_kept_for_a_thread_that_has_gone_lapses),
      ONCE(shares_hold_between_classes_that_have_long_turns),
      ONCE(one_stall_does_not_end_a_new_threads_long_turns))
