/* A command's own limits inside a class that others use, on a simulated clock. */
#include "core/cap.h"
#include "support/simulator.h"
#include "support/suite.h"

static const struct disk_model disk = {{500000, 500000}, {4 * GIB, 4 * GIB}};
static const struct limit_config slow = {.rate[LIMIT_RIOPS] = 1000, .burst = DEFAULT_BURST};

static int obtain(struct sim *sim, uint64_t key)
{
    return cap_obtain(&sim->control.scheduler, key, CLASS_BACKGROUND, &slow, 0, sim->now);
}

static struct sim_job *add_reader(struct sim *sim, int node)
{
    ck_assert_int_ne(node, NO_ROOM);
    return sim_add_job(sim,
                       (struct sim_job){.class_id = (uint16_t)node, .depth = 4, .bytes = 4 * KIB});
}

START_TEST(a_cap_holds_its_command_alone_and_inside_the_class_limit)
{
    struct sim *const sim = sim_new(NULL, &disk);

    sim_limit(sim, CLASS_BACKGROUND, LIMIT_RIOPS, 5000);
    add_reader(sim, obtain(sim, 1));
    add_reader(sim, obtain(sim, 2));
    add_reader(sim, CLASS_BACKGROUND);
    sim_run(sim, SECOND);
    sim_run(sim, SECOND);
    assert_near(sim->jobs[0].totals.ops[DIR_READ], 1000, 0.01);
    assert_near(sim->jobs[1].totals.ops[DIR_READ], 1000, 0.01);
    assert_near(sim->jobs[2].totals.ops[DIR_READ], 3000, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(a_commands_caps_in_two_classes_share_one_limit)
{
    struct sim *const sim = sim_new(NULL, &disk);
    const int first = obtain(sim, 1);

    add_reader(sim, first);
    add_reader(sim, cap_obtain(&sim->control.scheduler, 1, CLASS_DEFAULT, NULL, (uint16_t)first,
                               sim->now));
    sim_run(sim, SECOND);
    sim_run(sim, SECOND);
    assert_near(sim->totals.ops[DIR_READ], 1000, 0.01);
    sim_free(sim);
}
END_TEST

START_TEST(only_an_idle_cap_is_given_to_another_command)
{
    struct sim *const sim = sim_new(NULL, &disk);

    for (uint64_t key = 1; key <= TOP_CAPS; key++)
        add_reader(sim, obtain(sim, key));
    sim_run(sim, 100 * MILLISECOND);
    ck_assert_int_eq(obtain(sim, TOP_CAPS + 1), NO_ROOM);
    sim->jobs[7].is_paused = true;
    sim_run(sim, 100 * MILLISECOND);
    ck_assert_int_eq(obtain(sim, TOP_CAPS + 1), sim->jobs[7].class_id);
    ck_assert(!cap_is(&sim->control.scheduler, sim->jobs[7].class_id, 8, CLASS_BACKGROUND));
    sim_free(sim);
}
END_TEST

SUITE("caps", ONCE(a_cap_holds_its_command_alone_and_inside_the_class_limit),
      ONCE(a_commands_caps_in_two_classes_share_one_limit),
      ONCE(only_an_idle_cap_is_given_to_another_command))
