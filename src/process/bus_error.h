/* Surviving the truncation of the domain's file, which any member can do, and which gives the
 * others SIGBUS. Our handler stands in front of the program's (process/signals.c). But the kernel
 * kills a thread that faults while it blocks the signal, so a thread unblocks it before it touches
 * the region, and blocks it again before the program asks. */
#ifndef RWSCHED_PROCESS_BUS_ERROR_H
#define RWSCHED_PROCESS_BUS_ERROR_H

#include "os/system.h"

extern THREAD_LOCAL bool bus_error_is_unblocked;

/* Before the region is mapped. */
void bus_error_start(void);
bool bus_error_is_guarded(void);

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

/* Whether the kernel would have killed the program for this signal, whatever its handler. */
bool bus_error_was_blocked(const siginfo_t *info);

#endif
