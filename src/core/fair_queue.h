/* Who goes next on one device: the class tree, its accounts and its limits. */
#ifndef RWSCHED_CORE_FAIR_QUEUE_H
#define RWSCHED_CORE_FAIR_QUEUE_H

#include "core/state.h"

/* A thread's queue for one class, device and direction. Its requests are numbered by the cost that
 * precedes them, which keeps them in order and makes the threads of a class take turns by cost.
 * It lives with the thread, and starts zeroed. */
struct thread_queue {
    uint64_t next_turn;
    uint32_t key;
    bool keeps_turn; /* the next request goes before the other threads', and is still paid for */
};

/* Never 0. Demands with equal keys belong in the same thread_queue. */
static inline uint32_t demand_key(const struct demand *demand)
{
    return ((uint32_t)demand->class_id * MAX_DEVICES + demand->device) * DIRECTIONS +
           demand_direction(demand) + 1;
}

void fair_queue_add(struct scheduler *scheduler, uint16_t slot, struct thread_queue *queue,
                    uint64_t now);
void fair_queue_remove(struct scheduler *scheduler, uint16_t slot, uint64_t now);

/* The request whose turn it is, or 0. Parks the classes that it finds over a limit. */
uint16_t fair_queue_winner(struct scheduler *scheduler, struct device *device, uint64_t now);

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

/* Puts a request back in its old turn, after fair_queue_clear. */
void fair_queue_restore(struct scheduler *scheduler, uint16_t slot, uint64_t now);

/* Forgets every waiting request. Accounts and limits stand. */
void fair_queue_clear(struct device *device, size_t class_count);

#endif
