/* A process whose main thread has ended lives until its last thread does. Ours must not count. */
#ifndef RWSCHED_PROCESS_LAST_THREAD_H
#define RWSCHED_PROCESS_LAST_THREAD_H

#include <stdbool.h>

/* On the main thread, at start-up and after a fork. */
void last_thread_start(void);

/* For each thread of ours, as it begins and as it ends. */
void last_thread_count_helper(bool is_running);

bool last_thread_main_has_ended(void);

/* Whether only the main thread, running or not, is there beside ours. False without /proc. */
bool last_thread_only_main_remains(void);

/* For a main thread that ends without running its destructors. */
void last_thread_note_end_of_main(void);

#endif
