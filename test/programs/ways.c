/* usage: ways WAY[-VARIANT...] read|write FILE MEBIBYTES
 *
 * A file that is to be read is one that has been written, and it is dropped from the page cache
 * first. */
#include "programs/ways.h"

#include <linux/sched.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>

static void by_calls(const struct errand *errand)
{
    const size_t length = has_variant(errand, "whole") ? errand->size : BLOCK;

    for (size_t at = 0; at < errand->size; at += length)
        REQUIRE((errand->writes ? write(errand->fd, errand->bytes + at, length)
                                : read(errand->fd, errand->bytes + at, length)) == (ssize_t)length);
}

static void by_scattering(const struct errand *errand)
{
    const size_t length = 8 * KB;
    const size_t count = errand->size / length;

    for (size_t i = 0; i < count; i++) {
        const size_t at = i * 1237 % count * length;

        REQUIRE(pwrite(errand->fd, errand->bytes + at, length, (off_t)at) == (ssize_t)length);
    }
}

static void by_syscall(const struct errand *errand)
{
    const long fd = errand->fd;

    for (long at = 0; at < (long)errand->size; at += BLOCK) {
        const struct iovec vector = {errand->bytes + at, BLOCK};
        long result;

        if (has_variant(errand, "inline"))
            result = unseen_call(errand->writes ? SYS_pwrite64 : SYS_pread64, fd,
                                 (long)vector.iov_base, BLOCK, at);
        else if (has_variant(errand, "vector"))
            result =
                syscall(errand->writes ? SYS_pwritev2 : SYS_preadv2, fd, &vector, 1L, at, 0L, 0L);
        else
            result = syscall(errand->writes ? SYS_write : SYS_read, fd, vector.iov_base, BLOCK);
        REQUIRE(result == BLOCK);
    }
}

/* As Node's copyFile does. */
static void by_copying(const struct errand *errand)
{
    const long from = make_file("source", errand->size, O_RDONLY);

    for (long left = (long)errand->size, moved; left > 0; left -= moved) {
        moved = syscall(SYS_copy_file_range, from, NULL, (long)errand->fd, NULL, left, 0L);
        REQUIRE(moved > 0);
    }
}

static int reopen_and_call(void *argument)
{
    struct errand errand = *(const struct errand *)argument;

    errand.fd = open(errand.path, O_RDWR);
    by_calls(&errand);
    return 0;
}

static void by_clone(const struct errand *errand)
{
    struct clone_args arguments = {.exit_signal = SIGCHLD};
    struct errand copy = *errand;
    long child;
    int status;

    if (has_variant(errand, "function"))
        child = clone(reopen_and_call, pattern_buffer(MB, 0) + MB, SIGCHLD, &copy);
    else if (has_variant(errand, "3"))
        child = syscall(SYS_clone3, &arguments, sizeof arguments);
    else
        child = syscall(SYS_clone, (long)SIGCHLD, 0L, 0L, 0L, 0L);
    if (child == 0)
        _exit(reopen_and_call(&copy));
    REQUIRE(child > 0 && wait(&status) == child && status == 0);
}

static void *give_hints(void *argument)
{
    const struct errand *const errand = argument;
    char *const mapped = mmap(NULL, errand->size, PROT_READ, MAP_SHARED, errand->fd, 0);
    const size_t length = has_variant(errand, "long") ? 4 * MB : BLOCK;

    for (size_t at = 0; at < errand->size; at += length) {
        if (has_variant(errand, "memory"))
            REQUIRE(madvise(mapped + at, length, MADV_WILLNEED) == 0);
        else if (has_variant(errand, "readahead"))
            REQUIRE(readahead(errand->fd, (off_t)at, length) == 0);
        else
            REQUIRE(posix_fadvise(errand->fd, (off_t)at, length, POSIX_FADV_WILLNEED) == 0);
    }
    return NULL;
}

/* Another thread gives them, and this one then finds only hits. */
static void by_hints(const struct errand *errand)
{
    struct errand copy = *errand;
    pthread_t thread;

    REQUIRE(pthread_create(&thread, NULL, give_hints, &copy) == 0 &&
            pthread_join(thread, NULL) == 0);
    by_calls(errand);
}

static void by_mapping(const struct errand *errand)
{
    REQUIRE(!errand->writes || ftruncate(errand->fd, (off_t)errand->size) == 0);

    char *const mapped =
        mmap(NULL, errand->size, PROT_READ | PROT_WRITE, MAP_SHARED, errand->fd, 0);
    struct stat status;

    REQUIRE(mapped != MAP_FAILED);
    for (size_t at = 0; at < errand->size; at += BLOCK) {
        memcpy(errand->writes ? mapped + at : errand->bytes + at,
               errand->writes ? errand->bytes + at : mapped + at, BLOCK);
        if (has_variant(errand, "stat"))
            REQUIRE(stat(errand->path, &status) == 0);
        if (has_variant(errand, "read"))
            REQUIRE(pread(errand->fd, &status, 1, 0) == 1);
    }
    /* Any later call would be charged for it. */
    if (errand->variant[0] == '\0')
        unseen_call(SYS_exit_group, memcmp(mapped, errand->expected, errand->size) != 0, 0, 0, 0);
}

/* Lines of letters, so that every way can read them. */
static char *make_text(size_t size)
{
    char *const text = pattern_buffer(size, 0);

    for (size_t i = 0; i < size; i++)
        text[i] = (char)(i % 64 == 63 ? '\n' : 'a' + (unsigned char)text[i] % 26);
    return text;
}

static void read_back(const struct errand *errand)
{
    memset(errand->bytes, 0, errand->size);
    REQUIRE(read(open(errand->path, O_RDONLY), errand->bytes, errand->size) ==
            (ssize_t)errand->size);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(const struct errand *);
    } ways[] = {
        {"calls", by_calls},       {"scatter", by_scattering}, {"syscall", by_syscall},
        {"copy", by_copying},      {"clone", by_clone},        {"hints", by_hints},
        {"mmap", by_mapping},      {"stdio", by_stdio},        {"aio", by_posix_aio},
        {"liburing", by_liburing}, {"uring", by_raw_uring},
    };

    for (size_t i = 0; argc == 5 && i < sizeof ways / sizeof ways[0]; i++) {
        if (strncmp(argv[1], ways[i].name, strlen(ways[i].name)) != 0)
            continue;

        struct errand errand = {argv[3], argv[1] + strlen(ways[i].name),
                                strcmp(argv[2], "write") == 0,
                                .size = strtoul(argv[4], NULL, 10) * MB};

        errand.expected =
            ways[i].run == by_copying ? pattern_buffer(errand.size, 0) : make_text(errand.size);
        errand.bytes = errand.writes ? make_text(errand.size) : pattern_buffer(errand.size, 1);
        errand.fd = open(errand.path,
                         O_RDWR | O_CREAT | (has_variant(&errand, "direct") ? O_DIRECT : 0), 0600);
        if (!errand.writes)
            REQUIRE(fdatasync(errand.fd) == 0 &&
                    posix_fadvise(errand.fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
        ways[i].run(&errand);
        /* That stream is still to be flushed. */
        if (has_variant(&errand, "exit"))
            return 0;
        if (errand.writes)
            read_back(&errand);
        return memcmp(errand.bytes, errand.expected, errand.size) != 0;
    }
    return 2;
}
