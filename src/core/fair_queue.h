/* The fair queue: who goes next on one device. This is start-time fair queueing on a tree of
 * classes.
 *
 * Each class has an account, whose balance grows by cost/shares for each request served. Among
 * siblings that have work, the lowest balance goes; the choice is repeated from the root down. A
 * class that returns from idleness is moved up to its siblings' virtual time, so it cannot save up.
 *
 * Example: A has 1000 shares and reads that cost 100 us; B has 100 shares and writes of 500 us. A
 * read adds 0.1 to A, and a write 5 to B. After one write, B waits until A has also reached 5,
 * which is 50 reads: 5000 us of the disk against 500, as the shares say. If A has one read now and
 * then, it is always the lower, and goes first.
 *
 * Within a class, requests are sorted by the cost that their thread has already asked for. That
 * keeps each thread in order, and makes threads take turns by cost. Accounts belong to classes and
 * not to threads, because a thread blocked in pread has one request and nothing to reorder.
 *
 * A class that is over a limit is parked, in a heap by the time at which the limit opens, and
 * blocks nobody. So is one that yields while the disk has no room. All queues are pairing heaps, so
 * a decision takes logarithmic time. */
#ifndef RWSCHED_CORE_FAIR_QUEUE_H
#define RWSCHED_CORE_FAIR_QUEUE_H

#include "core/state.h"

/* A thread's queue for one class, device and direction. It holds no requests, only the cost that
 * the thread has asked for. It lives with the thread, and starts zeroed. */
struct thread_queue {
    uint64_t next_turn;
    uint32_t key;
};

/* Never 0. Demands with equal keys belong in the same thread_queue. */
static inline uint32_t demand_key(const struct demand *demand)
{
    return ((uint32_t)demand->class_id * MAX_DEVICES + demand->device) * DIRECTIONS +
           demand_direction(demand) + 1;
}

/* When a request that yields may go, or else when to ask again. */
typedef uint64_t yield_function(struct scheduler *scheduler, const struct demand *demand,
                                uint64_t now);

void fair_queue_add(struct scheduler *scheduler, uint16_t slot, struct thread_queue *queue,
                    uint64_t now);
void fair_queue_remove(struct scheduler *scheduler, uint16_t slot, uint64_t now);

/* The request whose turn it is, or 0. Parks the classes that it finds over a limit, or yielding. */
uint16_t fair_queue_winner(struct scheduler *scheduler, struct device *device,
                           yield_function *opens_at, uint64_t now);

/* Takes the winner out, and charges it. */
void fair_queue_serve(struct scheduler *scheduler, uint16_t slot, uint64_t now);

/* Charges a request's class and every ancestor: accounts and limits. */
void fair_queue_charge(struct scheduler *scheduler, const struct demand *demand, uint64_t arrived,
                       uint64_t now);

/* Takes back from the accounts at most what their latest request added. */
void fair_queue_refund(struct scheduler *scheduler, const struct demand *unused);

/* Whether the class, or an ancestor, would trail its rival even after paying twice. */
bool fair_queue_is_underserved(struct scheduler *scheduler, const struct demand *demand);

/* Lets parked classes that are due by `horizon` compete again. */
void fair_queue_unpark(struct scheduler *scheduler, struct device *device, uint64_t horizon,
                       uint64_t now);

/* When the first parked class is due, or NEVER; and a request that waits in it. */
uint64_t fair_queue_next_unpark(struct device *device, uint16_t *slot);

/* Sorts the waiting classes afresh, after a change in which ledger orders them. */
void fair_queue_reorder(struct scheduler *scheduler, struct device *device);

/* Makes the queues afresh from the request slots, which cures any damage to them. Each request
 * keeps its turn, and accounts and limits stand. */
void fair_queue_rebuild(struct scheduler *scheduler, uint64_t now);

#endif
