/* The life of a request, on a real domain. Limits are so low that the clock cannot matter. */
#include "domain/permit.h"

#include "domain/catalog.h"
#include "domain/disks.h"
#include "os/clock.h"
#include "os/system.h"
#include "support/invariants.h"
#include "support/suite.h"

#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define HOUR (3600 * SECOND)

/* Memory that a child shares. */
static struct shared {
    struct region region;
    struct permit permit;
    struct thread_queue queue;
} * shared;

static struct domain domain;
static struct permit *permit;

static void limit_reads(uint64_t rate)
{
    struct settings settings = {.given = 0};

    settings_put(&settings, LIMIT_RBPS, rate);
    settings_put(&settings, CLASS_BURST, 0);
    ck_assert(catalog_change_class(&domain, CLASS_DEFAULT, &settings));
}

/* How many reads the limit has been charged and not yet earned. Each takes an hour of it. */
static uint64_t reads_owed(void)
{
    const struct limits *const limits =
        &shared->region.control.scheduler.classes[CLASS_DEFAULT].limits;

    ck_assert_pstr_eq(broken_invariant(&shared->region.control.scheduler), NULL);
    return (subtract_or_zero(limits_open_at(limits, DIR_READ), os_now()) + HOUR / 2) / HOUR;
}

static void new_read(void)
{
    const struct ticket ticket = {3600, 1};

    permit_init(permit,
                (struct demand){.disk = ticket, .limited = ticket, .class_id = CLASS_DEFAULT});
}

static enum permit_state queue(void)
{
    return permit_queue(&domain, permit, &(struct waiter){.queue = &shared->queue});
}

/* Leaves one read done, and a second queued behind it. */
static void start(void)
{
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    domain = (struct domain){.region = &shared->region, .member = 1, .is_shared = true};
    permit = &shared->permit;
    catalog_init(domain.region);
    ck_assert_int_eq(disks_device_for(&domain, 1), 0);
    limit_reads(1);
    new_read();
    ck_assert(permit_try(&domain, permit, os_now()));
    permit_done(&domain, permit, (struct completion){.bytes = 3600});
    new_read();
    ck_assert(!permit_try(&domain, permit, os_now()));
    ck_assert_int_eq(queue(), PERMIT_QUEUED);
    ck_assert_uint_eq(reads_owed(), 1);
}

START_TEST(a_queued_request_sets_an_alarm_and_is_granted_when_the_limit_is_lifted)
{
    start();
    ck_assert_int_eq(permit_poll(&domain, permit), PERMIT_QUEUED);
    assert_near(permit_watch(&domain, permit->id) - os_now(), HOUR, 0.02);
    limit_reads(UNLIMITED);
    ck_assert_int_eq(permit_poll(&domain, permit), PERMIT_GRANTED);
    ck_assert_uint_eq(
        permit_done(&domain, permit, (struct completion){permit->grant.at + 77, 3600}), 77);
    ck_assert_int_eq(permit->state, PERMIT_IDLE);
}
END_TEST

START_TEST(a_forced_request_is_charged_once_and_refunded_what_it_did_not_use)
{
    start();
    permit_force(&domain, permit);
    permit_force(&domain, permit);
    ck_assert_uint_eq(reads_owed(), 2);
    permit_done(&domain, permit, (struct completion){.bytes = _i == 0 ? 3600 : 0});
    ck_assert_uint_eq(reads_owed(), _i == 0 ? 2 : 1);
}
END_TEST

START_TEST(a_cancelled_request_leaves_nothing_behind)
{
    start();
    if (_i == 1)
        permit_force(&domain, permit);
    permit_cancel(&domain, permit);
    ck_assert_int_eq(permit->state, PERMIT_IDLE);
    ck_assert_uint_eq(reads_owed(), 1);
    ck_assert_uint_eq(shared->region.control.scheduler.busy_devices, 0);
}
END_TEST

START_TEST(a_waived_request_is_neither_charged_nor_refunded)
{
    start();
    permit_waive(&domain, permit, os_now());
    ck_assert_int_eq(permit->state, PERMIT_GRANTED);
    permit_done(&domain, permit, (struct completion){.bytes = 0});
    ck_assert_uint_eq(reads_owed(), 1);
}
END_TEST

START_TEST(a_grant_left_uncollected_is_evicted_and_can_be_queued_again)
{
    start();
    limit_reads(UNLIMITED);
    os_sleep(50 * MILLISECOND);
    ck_assert_uint_eq(permit_watch(&domain, permit->id), 0);
    ck_assert_int_eq(permit_poll(&domain, permit), PERMIT_IDLE);
    ck_assert_int_eq(queue(), PERMIT_GRANTED);
}
END_TEST

START_TEST(another_process_can_carry_a_permit_on)
{
    int status;

    start();

    const pid_t child = fork();

    if (child == 0) {
        domain.member = 2;
        permit_force(&domain, permit);
        _exit(0);
    }
    ck_assert(waitpid(child, &status, 0) == child && status == 0);
    ck_assert_int_eq(permit_poll(&domain, permit), PERMIT_GRANTED);
    ck_assert_uint_eq(reads_owed(), 2);
    permit_cancel(&domain, permit);
    ck_assert_uint_eq(reads_owed(), 1);
}
END_TEST

START_TEST(the_check_of_invariants_notices_a_lost_request)
{
    start();
    request_at(&shared->region.control.scheduler, permit->id.slot)->state = REQUEST_FREE;
    ck_assert_pstr_eq(broken_invariant(&shared->region.control.scheduler),
                      "each waiting request is in one queue");
}
END_TEST

SUITE("permit", ONCE(a_queued_request_sets_an_alarm_and_is_granted_when_the_limit_is_lifted),
      TIMES(a_forced_request_is_charged_once_and_refunded_what_it_did_not_use, 2),
      TIMES(a_cancelled_request_leaves_nothing_behind, 2),
      ONCE(a_waived_request_is_neither_charged_nor_refunded),
      ONCE(a_grant_left_uncollected_is_evicted_and_can_be_queued_again),
      ONCE(another_process_can_carry_a_permit_on),
      ONCE(the_check_of_invariants_notices_a_lost_request))
