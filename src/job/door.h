/* Asking the job's tracer to take this thread, before it starts a program that the library cannot
 * serve. That needs no descriptor and no path, so it works in a chroot and after a change of user.
 *
 * A request is a thread's ID and the address of a pass in its memory. So another member of the
 * domain cannot have a stranger traced, and a thread in another PID namespace can be found. */
#ifndef RWSCHED_JOB_DOOR_H
#define RWSCHED_JOB_DOOR_H

#include "domain/ledger.h"

enum {
    THREAD_ID_BITS = 22,
    PASS_ALIGNMENT = 64,
};

struct pass {
    _Alignas(PASS_ALIGNMENT) uint64_t job;
    uint64_t request;
};

static inline pid_t door_thread_of(uint64_t request)
{
    return (pid_t)(request & ((1U << THREAD_ID_BITS) - 1));
}

static inline uint64_t door_address_of(uint64_t request)
{
    return (request >> THREAD_ID_BITS) * PASS_ALIGNMENT;
}

/* Returns 0 once the thread is traced, or else an errno. */
int door_enter(struct ledger *ledger);

/* For the tracer. `error` is 0 if it has taken the thread. */
void door_answer(struct door *door, uint64_t request, int error);

#endif
