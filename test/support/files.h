/* Files, buffers and clocks for tests that use the real kernel. Failures here abort. */
#ifndef RWSCHED_TEST_FILES_H
#define RWSCHED_TEST_FILES_H

#include <libaio.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KB ((size_t)1024)
#define MB (KB * KB)

void require(bool condition, const char *what);

/* A system call that the library does not see. Returns the result, or -errno. */
long unseen_call(long number, long first, long second, long third, long fourth);

/* A page-aligned buffer of bytes that depend on `seed`. It lasts until the process ends. */
char *pattern_buffer(size_t size, uint64_t seed);

/* Replaces a file in the current directory with `size` bytes of pattern 0, and opens it. The bytes
 * are written behind the library's back. */
int make_file(const char *name, size_t size, int flags);

uint64_t checksum(const void *bytes, size_t size);

/* These too read behind the library's back. */
uint64_t file_checksum(const char *name);
bool file_holds(const char *name, size_t offset, const void *bytes, size_t size);
size_t file_size(const char *name);

/* An address at which nothing is mapped, with `size` good bytes before it. */
char *end_of_mapping(size_t size);

double seconds_now(void);
void sleep_ms(unsigned milliseconds);

io_context_t new_context(int events);
int submit_one(io_context_t context, struct iocb *iocb);

#endif
