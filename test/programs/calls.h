/* A table of good and bad calls. The program prints what each did; the test is that it prints the
 * same with and without the library. */
#ifndef RWSCHED_TEST_CALLS_H
#define RWSCHED_TEST_CALLS_H

#include "support/files.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#define DATA_FILE "data"
#define DATA_SIZE (MB + 4 * KB)
#define BUFFER_SIZE (2 * MB)

/* Made afresh for each row. */
struct fixture {
    int fd;
    char *buffer;
    char *unmapped; /* 512 KiB of good memory precede it */
    struct iovec vector[4];
};

extern struct fixture fixture;

void row_begin(int flags);
void row_end(const char *text, int flags, long result);

/* errno starts as EDOM, which no call here sets, so that leaving it alone shows too. */
#define ROW(flags, ...)                                                                            \
    (row_begin(flags), errno = EDOM, row_end(#__VA_ARGS__, flags, (long)(__VA_ARGS__)))

void blocking_rows(int flags);
void copy_rows(void);
void stdio_rows(void);
void aio_rows(int flags);

#endif
