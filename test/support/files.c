#include "support/files.h"

#include "os/raw_syscall.h"
#include "support/random.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

void require(bool condition, const char *what)
{
    if (!condition) {
        perror(what);
        abort();
    }
}

static char *map_memory(size_t size)
{
    char *const memory =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    require(memory != MAP_FAILED, "mmap");
    return memory;
}

long unseen_call(long number, long first, long second, long third, long fourth)
{
    return raw_syscall(number, (const long[SYSCALL_ARGUMENTS]){first, second, third, fourth});
}

char *pattern_buffer(size_t size, uint64_t seed)
{
    char *const buffer = map_memory(size + sizeof seed);

    for (size_t at = 0; at < size; at += sizeof seed) {
        const uint64_t word = random_next(&seed);

        memcpy(buffer + at, &word, sizeof word);
    }
    return buffer;
}

int make_file(const char *name, size_t size, int flags)
{
    char *const contents = pattern_buffer(size, 0);
    const int saved_errno = errno;

    unlink(name);
    errno = saved_errno;

    const int writer = open(name, O_WRONLY | O_CREAT, 0600);

    require(writer >= 0 &&
                unseen_call(SYS_write, writer, (long)contents, (long)size, 0) == (long)size,
            name);
    require((flags & O_DIRECT) == 0 || unseen_call(SYS_fdatasync, writer, 0, 0, 0) == 0, name);
    close(writer);
    munmap(contents, size + sizeof(uint64_t));

    const int fd = open(name, flags);

    require(fd >= 0, name);
    return fd;
}

uint64_t checksum(const void *bytes, size_t size)
{
    uint64_t sum = size;

    for (size_t i = 0; i < size; i++)
        sum = (sum ^ ((const unsigned char *)bytes)[i]) * UINT64_C(0x100000001b3);
    return sum;
}

size_t file_size(const char *name)
{
    struct stat status;

    require(stat(name, &status) == 0, name);
    return (size_t)status.st_size;
}

/* Zeros beyond the end of the file. */
static char *read_range(const char *name, size_t offset, size_t size)
{
    char *const contents = map_memory(size + 1);
    const int fd = open(name, O_RDONLY);

    require(fd >= 0 && unseen_call(SYS_pread64, fd, (long)contents, (long)size, (long)offset) >= 0,
            name);
    close(fd);
    return contents;
}

uint64_t file_checksum(const char *name)
{
    const size_t size = file_size(name);
    char *const contents = read_range(name, 0, size);
    const uint64_t sum = checksum(contents, size);

    munmap(contents, size + 1);
    return sum;
}

bool file_holds(const char *name, size_t offset, const void *bytes, size_t size)
{
    char *const contents = read_range(name, offset, size);
    const bool is_same = memcmp(contents, bytes, size) == 0;

    munmap(contents, size + 1);
    return is_same;
}

char *end_of_mapping(size_t size)
{
    const size_t guard = 4 * MB;
    char *const memory = pattern_buffer(size + guard, 1);

    require(mprotect(memory + size, guard, PROT_NONE) == 0, "mprotect");
    return memory + size;
}

double seconds_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

void sleep_ms(unsigned milliseconds)
{
    struct timespec left = {milliseconds / 1000, (long)(milliseconds % 1000) * 1000000};

    while (nanosleep(&left, &left) != 0) {
    }
}

io_context_t new_context(int events)
{
    io_context_t context = NULL;

    require(io_setup(events, &context) == 0, "io_setup");
    return context;
}

int submit_one(io_context_t context, struct iocb *iocb)
{
    return io_submit(context, 1, &iocb);
}
