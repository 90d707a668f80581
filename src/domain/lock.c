#include "domain/lock.h"

#include "core/scheduler.h"
#include "os/clock.h"
#include "os/system.h"

#include <limits.h>

enum {
    SPINS = 200,
    HAS_SLEEPERS = 1, /* in the lock's word; and in a channel's, which counts wake-ups in twos */
};

static _Atomic uint32_t *channel_word(struct region *region, uint16_t channel)
{
    return &region->channels[channel % WAIT_CHANNELS];
}

uint16_t channel_new(struct region *region)
{
    return (uint16_t)(region->channels_given++ % WAIT_CHANNELS);
}

uint32_t channel_prepare_wait(struct region *region, uint16_t channel)
{
    return atomic_fetch_or(channel_word(region, channel), HAS_SLEEPERS) | HAS_SLEEPERS;
}

int channel_wait(struct region *region, uint16_t channel, uint32_t sequence, uint64_t deadline)
{
    return os_futex_wait(channel_word(region, channel), sequence, deadline);
}

void channel_wake(struct region *region, uint16_t channel)
{
    _Atomic uint32_t *const word = channel_word(region, channel);
    uint32_t seen = *word;

    /* If the exchange fails, somebody else has just woken it. */
    if ((seen & HAS_SLEEPERS) && atomic_compare_exchange_strong(word, &seen, seen + 1))
        os_futex_wake(word, INT_MAX);
}

void channel_wake_all(struct region *region)
{
    const size_t given = min_u64(region->channels_given, WAIT_CHANNELS);

    for (size_t channel = 0; channel < given; channel++)
        channel_wake(region, (uint16_t)channel);
}

/* Channels to wake once the lock is released, so that the woken do not run into it. */
struct wake_list {
    uint16_t channels[16];
    size_t count;
};

static void wake_list_flush(struct region *region, struct wake_list *wakes)
{
    for (size_t i = 0; i < wakes->count; i++)
        channel_wake(region, wakes->channels[i]);
    wakes->count = 0;
}

static void wake_list_add(struct region *region, struct wake_list *wakes, uint16_t channel)
{
    if (wakes->count > 0 && wakes->channels[wakes->count - 1] == channel)
        return;
    if (wakes->count == ARRAY_LENGTH(wakes->channels))
        wake_list_flush(region, wakes);
    wakes->channels[wakes->count++] = channel;
}

/* Locked sections take microseconds. Patience is counted in sleeps, not read from the clock, so
 * that a waiter that was itself stopped does not steal the lock as soon as both continue. */
#define LOCK_SLEEP (10 * MILLISECOND)
#define LONGEST_SLEEP (80 * MILLISECOND)

/* A holder that only waits for a processor is robbed too. That race is by design, and would bury
 * the ones that TSan is there to find. */
#ifdef __SANITIZE_THREAD__
#define SLEEPS_BEFORE_STEALING 1000
#else
#define SLEEPS_BEFORE_STEALING 4
#endif

/* The lock word is a token that differs for each acquisition, which is how a waiter tells a stuck
 * holder from a busy lock. */
static THREAD_LOCAL uint32_t last_token;
static THREAD_LOCAL uint32_t token_member;
static THREAD_LOCAL volatile bool is_inside;

static uint32_t next_token(const struct domain *domain)
{
    if (token_member != domain->member) {
        const uint32_t scatter = 0x9e3779b1;

        token_member = domain->member;
        last_token = (uint32_t)os_thread_id() * scatter * 2;
    }
    last_token += last_token == UINT32_MAX - 1 ? 4 : 2;
    return last_token;
}

static void take_contended(struct region *region, uint32_t token)
{
    uint32_t watched = 0;
    unsigned sleeps = 0;
    /* A lock that changes hands needs no watching, and thousands may be waiting for it. */
    uint64_t sleep = LOCK_SLEEP / 2;

    for (unsigned spin = 0; spin < SPINS; spin++) {
        uint32_t word = atomic_load_explicit(&region->lock, memory_order_relaxed);

        if (word == 0 && atomic_compare_exchange_weak(&region->lock, &word, token))
            return;
#if defined(__x86_64__)
        __builtin_ia32_pause();
#endif
    }
    for (;;) {
        uint32_t word = region->lock;

        sleeps = (word | HAS_SLEEPERS) == watched ? sleeps : 0;
        watched = word | HAS_SLEEPERS;
        if (word == 0 || sleeps >= SLEEPS_BEFORE_STEALING) {
            if (word != 0)
                region->is_damaged = true;
            if (atomic_compare_exchange_strong(&region->lock, &word, token | HAS_SLEEPERS))
                return;
        } else if (atomic_compare_exchange_strong(&region->lock, &word, watched)) {
            sleep = sleeps == 0 ? min_u64(2 * sleep, LONGEST_SLEEP) : LOCK_SLEEP;

            const uint64_t until = os_now() + sleep;

            while (region->lock == watched && os_now() < until)
                os_futex_wait(&region->lock, watched, until);
            sleeps++;
        }
    }
}

/* The holder that was lost may not have woken them, nor a timekeeper. */
static void wake_the_granted(struct region *region)
{
    region->timekeeper = (struct timekeeper){0};
    for (size_t slot = 1; slot < request_span(&region->control.scheduler); slot++) {
        const struct request *const request = request_at(&region->control.scheduler, slot);

        if (request_phase(request->state) == REQUEST_GRANTED)
            channel_wake(region, request->owner.channel);
    }
}

bool domain_lock(struct domain *domain)
{
    struct region *const region = domain->region;
    uint32_t unlocked = 0;

    if (is_inside)
        return false;
    is_inside = true;

    const uint32_t token = next_token(domain);

    if (!atomic_compare_exchange_strong(&region->lock, &unlocked, token))
        take_contended(region, token);
    if (region->is_damaged) {
        region->is_damaged = false;
        fair_queue_rebuild(&region->control.scheduler, os_now());
        wake_the_granted(region);
    }
    return true;
}

void domain_unlock(struct domain *domain)
{
    struct region *const region = domain->region;
    uint32_t word = last_token;

    while (!atomic_compare_exchange_weak(&region->lock, &word, 0)) {
        if ((word & ~(uint32_t)HAS_SLEEPERS) != last_token) {
            /* The lock was stolen from us, and we have been changing the queues beside the new
             * holder. */
            region->is_damaged = true;
            break;
        }
    }
    is_inside = false;
    if (word & HAS_SLEEPERS)
        os_futex_wake(&region->lock, 1);
}

bool domain_lock_is_mine(void)
{
    return is_inside;
}

void domain_abandon_lock(struct domain *domain)
{
    domain->region->is_damaged = true;
    domain_unlock(domain);
}

/* A timekeeper this late may be stopped or in a signal handler, and is replaced. */
#define TIMEKEEPER_GRACE (2 * MILLISECOND)

static uint16_t channel_of(struct region *region, uint16_t slot)
{
    return request_at(&region->control.scheduler, slot)->owner.channel;
}

static void wake_owner(void *region, struct owner owner)
{
    channel_wake(region, owner.channel);
}

/* Returns whether the volunteer is now the timekeeper. */
static bool appoint_timekeeper(struct region *region, struct alarm alarm,
                               struct request_id volunteer, uint64_t now, struct wake_list *wakes)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    struct timekeeper *const keeper = &region->timekeeper;
    const bool is_covered = scheduler_is_waiting(scheduler, keeper->id) &&
                            keeper->wakes_at <= alarm.at &&
                            keeper->wakes_at + TIMEKEEPER_GRACE > now;

    if (alarm.at == NEVER) {
        *keeper = (struct timekeeper){0};
        return false;
    }
    if (scheduler_is_waiting(scheduler, volunteer) &&
        (!is_covered || keeper->wakes_at <= now ||
         channel_of(region, keeper->id.slot) == channel_of(region, volunteer.slot))) {
        *keeper = (struct timekeeper){volunteer, alarm.at};
        return true;
    }
    if (!is_covered) {
        *keeper = (struct timekeeper){scheduler_request_id(scheduler, alarm.slot), alarm.at};
        wake_list_add(region, wakes, channel_of(region, alarm.slot));
    }
    return false;
}

uint64_t domain_grant_and_watch(struct domain *domain, struct request_id volunteer, uint64_t now)
{
    struct region *const region = domain->region;
    struct wake_list wakes = {.count = 0};
    struct alarm alarm = {.at = NEVER};

    recovery_sweep(&region->control.scheduler, now, wake_owner, region);
    for (size_t granted = 0; granted < REQUEST_SLOTS; granted++) {
        const uint16_t slot = control_grant_next(&region->control, now, &alarm);

        if (slot == 0)
            break;
        if (slot != volunteer.slot ||
            scheduler_request_id(&region->control.scheduler, slot).serial != volunteer.serial)
            wake_list_add(region, &wakes, channel_of(region, slot));
    }

    const bool keeps_time = appoint_timekeeper(region, alarm, volunteer, now, &wakes);

    domain_unlock(domain);
    wake_list_flush(region, &wakes);
    return keeps_time ? alarm.at : NEVER;
}

void domain_grant_and_unlock(struct domain *domain)
{
    domain_grant_and_watch(domain, NO_REQUEST, os_now());
}
