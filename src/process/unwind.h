/* Clean-up for a thread that never returns to us: cancelled, or jumped out of a signal handler.
 *
 * glibc runs handlers of this older kind in both cases. pthread_cleanup_push covers only the first,
 * and is left dangling by the second. */
#ifndef RWSCHED_PROCESS_UNWIND_H
#define RWSCHED_PROCESS_UNWIND_H

#include <pthread.h>

typedef struct _pthread_cleanup_buffer unwind_guard;

/* The guard must be on the stack. */
void unwind_push(unwind_guard *guard, void (*handler)(void *),
                 void *argument) __asm__("_pthread_cleanup_push");
void unwind_pop(unwind_guard *guard, int run_handler) __asm__("_pthread_cleanup_pop");

#endif
