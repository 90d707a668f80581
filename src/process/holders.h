/* The holder is the way in that keeps a request after the program's call has returned: AIO. It
 * registers here, so that lower layers can reach what it holds without naming it. */
#ifndef RWSCHED_PROCESS_HOLDERS_H
#define RWSCHED_PROCESS_HOLDERS_H

#include "core/units.h"

#include <stdatomic.h>
#include <stdbool.h>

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

enum holder_event {
    HOLDER_DISPATCH_ALL,     /* before exec or exit */
    HOLDER_MAIN_THREAD_ENDS, /* its threads must now watch for the end of the program's last one */
    HOLDER_END_THREADS,      /* before a call that needs a process with one thread */
    HOLDER_START_THREADS,    /* after that; and before a seccomp filter, the last chance */
};

/* These do nothing in a signal handler that interrupted the holder. */
struct holder {
    /* Sends, out of turn, all that needs a descriptor, or returns false. Numbers up to `last` are
     * being closed. */
    bool (*before_close)(int fd, unsigned last);
    /* Sends, out of turn, what the kernel would have ordered before the access. */
    void (*before_access)(const struct file_access *access);
    void (*notify)(enum holder_event event);
};

/* Set at start-up, before the process is active. The tracer has none. */
extern const struct holder *holder;

/* Before exec, or a change to how the kernel would treat what is held. */
void holders_dispatch_all(void);

/* It counts its requests by file, so that other calls need seldom ask it. */
void holders_count_request(uint64_t identity, bool is_held);
extern _Atomic uint32_t holders_request_count __attribute__((visibility("hidden")));

static inline bool holders_hold_anything(void)
{
    return holders_request_count != 0;
}

bool holders_may_hold(uint64_t identity);

void holders_after_fork(void);

/* A process whose main thread has ended lives until its last thread does. Ours must not count. */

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
