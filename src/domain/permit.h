/* The life of one request, for every way in. Nothing else talks to the scheduler about a request.
 *
 *                   try, force, waive
 *         IDLE ------------------------------> GRANTED --- done, cancel ---> IDLE
 *          | ^                                    ^
 *    queue | | cancel, or poll after an eviction  | poll, force, waive
 *          v |                                    |
 *         QUEUED ---------------------------------+
 *
 * A permit holds no pointer and nothing of the thread's, so any member of the domain can carry it
 * on. It has one user at a time. Nothing here sleeps: the
 * way in does that, on the channel that it names.
 *
 * In a signal handler that interrupted the domain's lock, requests are granted free of charge. */
#ifndef RWSCHED_DOMAIN_PERMIT_H
#define RWSCHED_DOMAIN_PERMIT_H

#include "domain/region.h"

enum permit_state {
    PERMIT_IDLE,
    PERMIT_QUEUED,
    PERMIT_GRANTED,
};

struct permit {
    enum permit_state state;
    struct demand demand;
    struct request_id id; /* while queued */
    struct grant grant;   /* once granted */
};

/* Who waits for a queued request. */
struct waiter {
    struct thread_queue *queue;
    uint16_t channel; /* is woken when the request is granted or evicted */
    bool will_watch;  /* permit_watch comes next, so nobody else need be woken to keep time */
};

static inline void permit_init(struct permit *permit, struct demand demand)
{
    permit->state = PERMIT_IDLE;
    permit->demand = demand;
}

/* Grants at once if nobody competes for the device or for a limit. Takes no lock. */
bool permit_try(struct domain *domain, struct permit *permit, uint64_t now);

/* Returns the new state: granted if it is the request's turn already, and otherwise queued. */
enum permit_state permit_queue(struct domain *domain, struct permit *permit,
                               const struct waiter *waiter);

/* Returns the new state, which is idle if the request was evicted: queue it anew. Takes no lock. */
enum permit_state permit_poll(struct domain *domain, struct permit *permit);

/* For a waiter about to sleep, with the id of a queued permit or NO_REQUEST. Returns when it must
 * poll again even if nobody wakes it, or NEVER; and 0 if that request is queued no longer. */
uint64_t permit_watch(struct domain *domain, struct request_id id);

/* Grants out of turn, unless it is granted. The requests that follow repay it. */
void permit_force(struct domain *domain, struct permit *permit);

/* Grants out of turn and free of charge. */
void permit_waive(struct domain *domain, struct permit *permit, uint64_t now);

/* The request will never reach the disk. Gives back whatever it has taken, in any state. */
void permit_cancel(struct domain *domain, struct permit *permit);

#define ALL_BYTES UINT32_MAX

struct completion {
    uint64_t at;
    uint32_t bytes; /* what the request asked for beyond these is refunded */
};

/* Returns the request's latency since its grant. */
uint64_t permit_done(struct domain *domain, struct permit *permit, struct completion completion);

/* Charges for I/O that has happened, without waiting. */
void permit_charge_debt(struct domain *domain, struct demand debt);

/* Whether anybody else uses the disk of a request that is not about to be made. */
bool permit_has_company(struct domain *domain, const struct demand *demand);

/* As estimator_note_own_flush, for the disk of such a request. */
void permit_note_own_flush(struct domain *domain, const struct demand *demand, uint64_t latency);

/* A call of a class with a p99 target has reached the disk. Mostly takes no lock. Warns if the
 * target cannot be held. */
void permit_note_call(struct domain *domain, uint8_t device, uint16_t class_id,
                      struct timed_call call, uint64_t now);

#endif
