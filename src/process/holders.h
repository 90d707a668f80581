/* Holders are the ways in that keep a request after the program's call has returned, as AIO does.
 * Each registers here, so that lower layers can reach what it holds without naming it. */
#ifndef RWSCHED_PROCESS_HOLDERS_H
#define RWSCHED_PROCESS_HOLDERS_H

#include "core/units.h"

#include <stdatomic.h>

#define END_OF_FILE UINT64_MAX

enum access_kind {
    ACCESS_READ, /* of bytes; with an empty range at END_OF_FILE, of the size alone */
    ACCESS_WRITE,
    ACCESS_COPY_UP, /* opening for writing, which changes the identity of a file in an overlay */
};

/* Something that the process is about to do to a file. */
struct file_access {
    enum access_kind kind;
    uint64_t identity;
    uint64_t start;
    uint64_t end;
    /* For a request that joins one of this thread's queues at the back, and so follows all that is
     * there: the holder's context, or NULL, and the queue's key. */
    const void *own_context;
    uint32_t own_queue;
};

/* Operations that return false could do nothing, in a signal handler that interrupted the holder.
 */
struct holder {
    /* Sends, out of turn, all that needs a descriptor. Numbers up to `last` are being closed. */
    bool (*before_close)(int fd, unsigned last);

    /* Sends, out of turn, what the kernel would have ordered before the access. */
    void (*before_access)(const struct file_access *access);

    /* Sends everything, before exec or exit. */
    void (*dispatch_all)(void);

    /* The holder's threads must now watch for the end of the program's last one. */
    void (*main_thread_ended)(void);

    /* Before a call that needs a process with one thread. */
    void (*end_threads)(void);
    /* After that; and before a seccomp filter, which may be the last chance. */
    void (*start_threads)(void);

    /* In the child, which inherits no request. */
    void (*after_fork)(void);

    struct holder *next;
};

/* Only at start-up, before the process is active. */
void holders_register(struct holder *holder);

/* Holders count their requests by file, so that other calls need seldom ask them. */
void holders_count_request(uint64_t identity, bool is_held);
extern _Atomic uint32_t holders_request_count __attribute__((visibility("hidden")));

static inline bool holders_hold_anything(void)
{
    return holders_request_count != 0;
}

bool holders_may_hold(uint64_t identity);

/* Each calls its namesake in every holder. */
bool holders_before_close(int fd, unsigned last);
void holders_before_access(const struct file_access *access);
void holders_dispatch_all(void);
void holders_main_thread_ended(void);
void holders_end_threads(void);
void holders_start_threads(void);
void holders_after_fork(void);

#endif
