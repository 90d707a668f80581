#include "call/waiting.h"

#include "domain/lock.h"
#include "os/clock.h"
#include "os/system.h"
#include "process/bus_error.h"
#include "process/process.h"

#define LONGEST_WATCHDOG (2 * SECOND)
#define POLL_INTERVAL (200 * MICROSECOND)

enum {
    MAX_POLLS = 10000,
    /* The watchdog slows as sleepers multiply, so that together they wake at a steady rate. */
    SLEEPERS_PER_WATCHDOG = 16,
    QUEUES_PER_THREAD = 5,
};

static THREAD_LOCAL struct thread_queue thread_queues[QUEUES_PER_THREAD];
static THREAD_LOCAL uint16_t channel_plus_one;
static _Atomic uint32_t sleepers;

struct thread_queue *waiting_thread_queue(const struct demand *demand)
{
    return &thread_queues[demand_key(demand) % QUEUES_PER_THREAD];
}

uint16_t waiting_thread_channel(void)
{
    if (channel_plus_one == 0)
        channel_plus_one = channel_new(process.domain.region) + 1;
    return channel_plus_one - 1;
}

void waiting_count_sleeper(bool is_asleep)
{
    sleepers += is_asleep ? 1 : UINT32_MAX;
}

uint64_t waiting_deadline(uint64_t alarm, uint32_t fellows)
{
    const uint64_t watchdog = min_u64(
        WATCHDOG * (1 + max_u64(sleepers, fellows) / SLEEPERS_PER_WATCHDOG), LONGEST_WATCHDOG);

    return min_u64(alarm, os_now() + watchdog);
}

void waiting_wake_sleepers(void)
{
    if (sleepers == 0)
        return;
    bus_error_unblock();
    channel_wake_all(process.domain.region);
}

bool waiting_for_other_thread(unsigned *polls)
{
    if (*polls == 0)
        waiting_wake_sleepers();
    os_sleep(POLL_INTERVAL);
    return ++*polls < MAX_POLLS;
}

void waiting_after_fork(void)
{
    channel_plus_one = 0;
    sleepers = 0;
}
