/* Unusual ways to read or write the whole of a file. Each ends the program if a result is wrong. */
#ifndef RWSCHED_TEST_WAYS_H
#define RWSCHED_TEST_WAYS_H

#include "support/files.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BLOCK (64 * KB)
#define REQUIRE(condition) require(condition, #condition)

struct errand {
    const char *path;
    const char *variant; /* what follows the way's name */
    bool writes;
    int fd;
    size_t size;
    const char *expected; /* what the file holds, or will */
    char *bytes;          /* the same if it writes, and otherwise to read into */
};

static inline bool has_variant(const struct errand *errand, const char *word)
{
    return strstr(errand->variant, word) != NULL;
}

void by_stdio(const struct errand *errand);
void by_posix_aio(const struct errand *errand);
void by_liburing(const struct errand *errand);
void by_raw_uring(const struct errand *errand);

#endif
