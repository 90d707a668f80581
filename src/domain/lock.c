#include "domain/lock.h"

#include "core/recovery.h"
#include "domain/wait_channel.h"
#include "os/clock.h"
#include "os/system.h"

/* Locked sections take microseconds. Patience is counted in sleeps, not read from the clock, so
 * that a waiter that was itself stopped does not steal the lock as soon as both continue. */
#define LOCK_SLEEP (10 * MILLISECOND)
#define LONGEST_SLEEP (80 * MILLISECOND)

enum {
    SLEEPS_BEFORE_STEALING = 4,
    SPINS = 200,
    HAS_SLEEPERS = 1,
};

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
        recovery_rebuild(&region->control.scheduler, os_now());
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
