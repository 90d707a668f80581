/* Owners that never collect, and queues that have been scribbled on. */
#include "core/scheduler.h"
#include "support/random.h"
#include "support/simulator.h"
#include "support/suite.h"

static const struct disk_model model = {{20000, 10000}, {200 * MIB, 100 * MIB}};

static void count_wake(void *count, struct owner owner)
{
    (void)owner;
    ++*(unsigned *)count;
}

START_TEST(a_member_that_does_not_collect_is_evicted_and_refunded)
{
    unsigned woken = 0;
    struct sim *const sim = sim_new(NULL, &model);
    struct scheduler *const scheduler = &sim->control.scheduler;
    const struct demand demand = {
        .disk = {4096, 1}, .limited = {4096, 1}, .class_id = CLASS_DEFAULT};
    struct thread_queue queue = {0};
    struct request_id ids[11];
    struct grant grant;
    struct alarm alarm;

    /* One goes at once, nine of the stopped member's wait, and then one of the live member's. */
    sim_limit(sim, CLASS_DEFAULT, LIMIT_RIOPS, 1);
    for (uint32_t i = 0; i < 11; i++)
        control_submit(&sim->control, &demand, &queue, (struct owner){i / 10, 0}, sim->now, &ids[i],
                       &grant);
    ck_assert_uint_eq(control_grant_next(&sim->control, sim->now + SECOND, &alarm), ids[1].slot);
    recovery_sweep(scheduler, sim->now + SECOND + 20 * MILLISECOND, count_wake, &woken);
    ck_assert_uint_eq(woken, 0);
    recovery_sweep(scheduler, sim->now + SECOND + 40 * MILLISECOND, count_wake, &woken);
    ck_assert_uint_gt(woken, 0);
    ck_assert_uint_eq(
        control_grant_next(&sim->control, sim->now + SECOND + 40 * MILLISECOND, &alarm),
        ids[10].slot);
    for (size_t i = 1; i < 10; i++)
        ck_assert_int_eq(scheduler_collect(scheduler, ids[i], &grant), QUEUE_EVICTED);
    sim_free(sim);
}
END_TEST

START_TEST(rebuilding_cures_scribbled_queues_and_loses_no_request)
{
    uint64_t seed = (uint64_t)_i;
    struct sim *const sim = sim_new(&model, &model);
    struct device *const device = &sim->control.scheduler.devices[0];
    const uint16_t parent = sim_add_class(sim, CLASS_ROOT, 100);

    sim_limit(sim, parent, LIMIT_IOPS, 2000);
    for (uint32_t i = 1; i <= 2; i++)
        sim_add_job(sim, (struct sim_job){.class_id = sim_add_class(sim, parent, 100 * i),
                                          .depth = 20,
                                          .bytes = 4096});
    sim_run(sim, 100 * MILLISECOND);
    for (size_t i = 0; i < 30; i++) {
        struct heap_link *const link =
            i % 2 == 0 ? &device->node_links[i] : &sim->control.scheduler.request_links[i];

        link->child = (uint16_t)random_between(&seed, 0, i % 3 == 0 ? UINT16_MAX : 40);
        link->next = (uint16_t)random_between(&seed, 0, 40);
        device->nodes[i % 8].children[DIR_READ] = (uint16_t)random_next(&seed);
    }
    fair_queue_rebuild(&sim->control.scheduler, sim->now);
    sim_run(sim, 3 * SECOND);
    assert_near(sim->jobs[0].totals.ops[DIR_READ], 2000, 0.01);
    assert_near(sim->jobs[1].totals.ops[DIR_READ], 4000, 0.01);

    /* Forty requests are still going round: each waits for all those before it. */
    assert_near(sim->jobs[0].totals.longest_wait, 30 * MILLISECOND, 0.1);
    sim_free(sim);
}
END_TEST

/* Each grant would be charged to the class, and the caller would hold the lock all the while. */
START_TEST(a_cycle_in_a_queue_grants_each_request_once)
{
    enum {
        WAITING = 8,
    };
    struct sim *const sim = sim_new(NULL, &model);
    struct scheduler *const scheduler = &sim->control.scheduler;
    const struct demand demand = {
        .disk = {4096, 1}, .limited = {4096, 1}, .class_id = CLASS_DEFAULT};
    struct thread_queue queue = {0};
    struct request_id ids[1 + WAITING];
    struct grant grant;
    struct alarm alarm;
    unsigned grants = 0;

    sim_limit(sim, CLASS_DEFAULT, LIMIT_RIOPS, 1);
    for (size_t i = 0; i <= WAITING; i++)
        control_submit(&sim->control, &demand, &queue, (struct owner){1, 0}, sim->now, &ids[i],
                       &grant);
    scheduler->request_links[ids[1 + _i].slot].child = ids[1].slot;
    while (grants <= WAITING &&
           control_grant_next(&sim->control, sim->now + 100 * SECOND * (grants + 1), &alarm) != 0)
        grants++;
    ck_assert_uint_eq(grants, WAITING);
    for (size_t i = 1; i <= WAITING; i++)
        ck_assert_int_eq(scheduler_collect(scheduler, ids[i], &grant), QUEUE_GRANTED);
    sim_free(sim);
}
END_TEST

SUITE("recovery", ONCE(a_member_that_does_not_collect_is_evicted_and_refunded),
      TIMES(a_cycle_in_a_queue_grants_each_request_once, 8),
      TIMES(rebuilding_cures_scribbled_queues_and_loses_no_request, 5))
