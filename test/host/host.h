/* These tests link the library, and so run under it. Each runs in its own process and directory. */
#ifndef RWSCHED_TEST_HOST_H
#define RWSCHED_TEST_HOST_H

#include "rwsched.h"
#include "support/files.h"
#include "support/suite.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define BLOCK (4 * KB)

enum {
    WRITES = 16,
};

/* What an io_context_t points to. */
struct ring {
    unsigned id;
    unsigned size;
    _Atomic unsigned head;
    _Atomic unsigned tail;
    unsigned magic;
    unsigned features[2];
    unsigned header_length;
    struct io_event events[];
};

/* Opens a new file in the class "test", which is given one limit. */
int limited_file(const char *name, size_t size, int flags, enum rwsched_limit limit, uint64_t rate);

/* An O_DIRECT file whose next request will be held for a minute, unless something sends it. */
int stalled_file(const char *name);

void lift_stall(void);

struct rwsched_counters counters_of(const char *class_name);

/* Submits `count` writes of one block each, which together make pattern 1. */
io_context_t submit_writes(int fd, int count, int eventfd);
bool holds_the_writes(const char *name, int count);

pthread_t start_thread(void *(*function)(void *), void *argument);
void handle_signal(int number, void (*handler)(int));
void signal_after_ms(unsigned milliseconds, void (*handler)(int));

/* The child's exit status, or 128 and its signal. */
int wait_for(pid_t child);

size_t count_entries(const char *directory);

#endif
