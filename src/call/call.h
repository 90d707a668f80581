/* One blocking call of the program's, from our hook to its return: waiting for its turn, paying for
 * what it did, and leaving nothing behind if the thread never comes back. */
#ifndef RWSCHED_CALL_CALL_H
#define RWSCHED_CALL_CALL_H

#include "domain/counters.h"
#include "domain/permit.h"
#include "files/classify.h"
#include "os/clock.h"
#include "process/unwind.h"

#include <assert.h>

/* Lives on the caller's stack. */
struct call {
    unwind_guard guard;
    struct call *interrupted; /* the call that a signal handler making this one broke into */
    struct route route;
    struct permit permit;
    struct outcome outcome;
    uint64_t identity;      /* of the file, while it is pinned */
    struct demand debt;     /* for a buffered write, to be paid as its writeback is started */
    uint32_t interruptions; /* when it began */
    int cancel_state;
    bool is_pinned;
    bool is_committed;        /* data has moved, so the result must reach the caller */
    bool has_cancel_disabled; /* from cancellation in libc too */
    bool is_sleeping;
    bool was_given_up; /* a signal handler of this thread closed the descriptor */
    bool was_locked;
    bool may_hold_lock; /* that files/locks.h cannot know of */
};

void call_begin(struct call *call, const struct route *route);
void call_end(struct call *call);

/* For one whose work is done or is another thread's, and so cannot be cancelled. */
static inline void call_begin_committed(struct call *call, const struct route *route)
{
    call_begin(call, route);
    call->is_committed = true;
}

/* Waits until the permit's demand may go. Follow it with call_release. */
void call_acquire_permit(struct call *call, uint64_t now);

static inline void call_acquire(struct call *call, struct demand demand)
{
    call->permit.demand = demand;
    call_acquire_permit(call, quick_now());
}

void call_release(struct call *call, uint64_t bytes_used);

/* Waits until I/O that has already happened is paid for. */
void call_pay(struct call *call, struct demand debt);

/* The same for so many bytes of `call->debt`. */
void call_pay_instalment(struct call *call, uint64_t bytes);

/* Makes a close of the descriptor wait for this call. */
void call_pin(struct call *call);
void call_unpin(struct call *call);

/* Keeps libc's own cancellation points from acting until the call ends. */
void call_disable_cancel(struct call *call);

/* Whether somebody is waiting for this call to be over. */
bool call_is_urgent(const struct call *call);

/* Whether the number has come to name another file, or none, while it was pinned. */
bool call_lost_descriptor(const struct call *call);

/* For a close on this thread, which cannot wait for calls that it has interrupted. */
void call_give_up_descriptor(struct fd_entry *entry);

/* On this thread. */
bool call_is_in_progress(void);

void call_after_fork(void);

#endif
