/* Surviving the truncation of the domain's file by another user, which gives the members SIGBUS.
 * Where no other user can write to the file, none of this is done. Our handler stands in front of
 * the program's (process/signals.c). But the kernel kills a thread that faults while it blocks the
 * signal, so a thread unblocks it before it touches the region, and blocks it again before the
 * program asks. */
#ifndef RWSCHED_PROCESS_BUS_ERROR_H
#define RWSCHED_PROCESS_BUS_ERROR_H

#include "os/system.h"

extern THREAD_LOCAL bool bus_error_is_unblocked;

/* Before the region is mapped. */
void bus_error_start(void);
bool bus_error_is_guarded(void);

/* For a domain that may come to have another user. `check` is called before the region is touched,
 * unless it was within this time. So whoever lets a user in must wait that long. */
#define BUS_ERROR_LEASE (5 * MILLISECOND)
void bus_error_watch(void (*check)(void));

void bus_error_unblock_now(void);

/* Before a thread touches the region. */
static inline void bus_error_unblock(void)
{
    if (!bus_error_is_unblocked)
        bus_error_unblock_now();
}

/* Before the program changes its mask, reads it or passes it on. `signals` may be NULL. */
void bus_error_restore_mask(const sigset_t *signals);

/* Returns true if the fault was ours, and is mended. */
bool bus_error_repair(const siginfo_t *info);

/* Whether the signal came only because we unblocked it. */
bool bus_error_was_blocked(void);

/* For such a signal that is no fault. Leaves it pending, as the program would have found it. */
void bus_error_put_back(const siginfo_t *info, ucontext_t *interrupted);

#endif
