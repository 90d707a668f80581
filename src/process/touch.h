/* Trying a pointer by using it, with our signal handler to catch the fault. That takes nanoseconds,
 * where asking the kernel takes a system call.
 *
 * A fault kills a thread that blocks the signal, or whose handler is not ours. So a thread asks the
 * kernel until it has proved busy, then checks both, and does so again every so often. */
#ifndef RWSCHED_PROCESS_TOUCH_H
#define RWSCHED_PROCESS_TOUCH_H

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

/* Whether this thread may touch now. It calls `faults_reach_us` if it has to know. */
bool touch_is_safe(bool (*faults_reach_us)(void));

/* When this thread's signal mask may have changed. */
void touch_distrust(void);

#if defined(__x86_64__)
#define TOUCH_IS_POSSIBLE true

/* Of an aligned word, which keeps its value. */
bool touch_can_read(uintptr_t word);
bool touch_can_write(uintptr_t word);

/* For the handler. Returns true if the fault was a touch's, which will now return false. */
bool touch_recover(const siginfo_t *info, ucontext_t *interrupted);
#else
#define TOUCH_IS_POSSIBLE false
#define touch_can_read(word) false
#define touch_can_write(word) false
#define touch_recover(info, interrupted) false
#endif

#endif
