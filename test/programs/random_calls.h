/* Random calls from several threads. What is printed depends on the seed alone, so it must be the
 * same with and without the library. No call may therefore race with another for its result. */
#ifndef RWSCHED_TEST_RANDOM_CALLS_H
#define RWSCHED_TEST_RANDOM_CALLS_H

#include "support/files.h"
#include "support/random.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/uio.h>
#include <unistd.h>

#define PAGE (4 * KB)
#define FILE_SIZE (3 * MB)

enum {
    FILES = 2,
    DESCRIPTORS = 3,
    MOST_SEGMENTS = 12,
    DEEPEST_BATCH = 12,
};

/* One thread, with files of its own. */
struct worker {
    uint64_t random;
    size_t index;
    char names[FILES][16];
    int fds[DESCRIPTORS];
    char *sink; /* FILE_SIZE bytes to read into */
    io_context_t context;
    FILE *log;
};

/* FILE_SIZE bytes to write from. */
extern char *source;

/* What the file "constant" holds. */
extern char *constant;

/* All the threads submit to it, and reap one another's events. */
extern io_context_t shared_context;

static inline size_t below(struct worker *worker, size_t bound)
{
    return random_next(&worker->random) % bound;
}

static inline bool one_in(struct worker *worker, size_t odds)
{
    return below(worker, odds) == 0;
}

/* Mostly whole pages, and as often small as large. */
size_t random_length(struct worker *worker, size_t most);

/* Now and then, a bad pointer instead. Not for a buffered write: when one faults, ext4 can keep
 * blocks reserved for it, and a later direct read there then fails at random. Nor for a direct
 * request whose length may be misaligned: the kernel checks that extent by extent, so it would give
 * EINVAL on a contiguous file and EFAULT on a fragmented one. */
char *random_buffer(struct worker *worker, int fd, bool writes, size_t offset, size_t length);

/* Cuts a buffer into at most MOST_SEGMENTS, and returns how many. */
int random_vector(struct worker *worker, struct iovec whole, struct iovec *vector);

/* Opens one of the worker's files, in some mode, under the number `fd`. */
void reopen(struct worker *worker, int fd);

/* A direct write that fails may have changed part of its range, and which part depends on where the
 * file's blocks lie. This empties the range of such a write; for any other it does nothing. */
void erase_failed_write(int fd, off_t offset, size_t length);

/* Logs a call's result and errno, and the bytes that it put in `bytes`, which may be NULL. */
void note(struct worker *worker, const char *call, long result, const char *bytes);

/* SIGALRM keeps arriving, and its handler reads a file. */
void mask_alarm(int how);

void random_blocking_call(struct worker *worker);
void random_aio_batch(struct worker *worker);
void random_kill(struct worker *worker);

/* Shortens or lengthens one of the worker's files, by its name or by some descriptor. */
void random_truncation(struct worker *worker);

#endif
