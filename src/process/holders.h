/* Holders are the ways in that keep a request after the program's call has returned, as AIO does.
 * Each registers here, so that lower layers can reach what it holds without naming it. */
#ifndef RWSCHED_PROCESS_HOLDERS_H
#define RWSCHED_PROCESS_HOLDERS_H

#include <stdbool.h>

struct holder {
    /* Sends, out of turn, all that is held for a descriptor. Returns false in a signal handler that
     * interrupted the holder's own code, where nothing can be sent. */
    bool (*dispatch_fd)(int fd);

    /* Sends everything, before exec or exit. */
    void (*dispatch_all)(void);

    /* The holder's threads must now watch for the end of the program's last one. */
    void (*main_thread_ended)(void);

    /* In the child, which inherits no request. */
    void (*after_fork)(void);

    struct holder *next;
};

/* Only at start-up, before the process is active. */
void holders_register(struct holder *holder);

/* Each calls its namesake in every holder. */
bool holders_dispatch_fd(int fd);
void holders_dispatch_all(void);
void holders_main_thread_ended(void);
void holders_after_fork(void);

#endif
