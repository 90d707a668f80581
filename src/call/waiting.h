/* What this process's threads need to wait for a grant, whichever way their requests came in. */
#ifndef RWSCHED_CALL_WAITING_H
#define RWSCHED_CALL_WAITING_H

#include "domain/permit.h"

/* The calling thread's queue for such a demand. */
struct thread_queue *waiting_thread_queue(const struct demand *demand);

/* The calling thread's wait channel. */
uint16_t waiting_thread_channel(void);

/* Counts a thread that is asleep in a blocking call, or has stopped being so. */
void waiting_count_sleeper(bool is_asleep);

/* When a waiter must look again: at the alarm, or sooner in case the timekeeper is gone. `fellows`
 * is how many are known to wait beside it, in any process. */
uint64_t waiting_deadline(uint64_t alarm, uint32_t fellows);

/* Makes the sleepers of this process look at why they wait. */
void waiting_wake_sleepers(void);

/* One step of waiting for a call that has been made urgent. `polls` starts as 0. Returns false
 * after two seconds: that thread is then stuck in the kernel, which has its request, or in a signal
 * handler. */
bool waiting_for_other_thread(unsigned *polls);

void waiting_after_fork(void);

#endif
