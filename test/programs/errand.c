/* usage: errand [STEP...]
 *
 * Does blocking and asynchronous I/O on the file "data", at the start and after each step, and
 * exits with 0 if all came out right. It prints nothing else and allocates nothing.
 *
 *   high      move the file to the highest descriptor allowed
 *   idle      pause until the helper thread has ended
 *   fork      go on in a child
 *   chroot    make the current directory the root
 *   /PROGRAM  run it, with an empty environment */
#include "support/files.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define SIZE MB

enum {
    REQUESTS = 4,
    SEGMENTS = 16,
};

#define REQUIRE(condition) require(condition, #condition)

static int fd;
static io_context_t context;
static uint64_t seed;

static void write_and_read(void)
{
    const char *const written = pattern_buffer(SIZE, ++seed);
    char *const got = pattern_buffer(SIZE, 0);

    REQUIRE(lseek(fd, 0, SEEK_SET) == 0 && write(fd, written, SIZE) == SIZE && fsync(fd) == 0);
    REQUIRE(pread(fd, got, SIZE, 0) == SIZE && memcmp(got, written, SIZE) == 0);
}

static void write_asynchronously(void)
{
    const size_t length = SIZE / REQUESTS;
    const size_t piece = length / SEGMENTS;
    char *const written = pattern_buffer(SIZE, ++seed);
    const int notices = eventfd(0, 0);
    struct io_event events[REQUESTS];

    for (size_t i = 0; i < REQUESTS; i++) {
        struct iovec vector[SEGMENTS];
        struct iocb iocb;

        for (size_t j = 0; j < SEGMENTS; j++)
            vector[j] = (struct iovec){written + i * length + j * piece, piece};
        io_prep_pwritev(&iocb, fd, vector, SEGMENTS, (long long)i * (long long)length);
        io_set_eventfd(&iocb, notices);
        REQUIRE(submit_one(context, &iocb) == 1);
    }
    for (eventfd_t seen = 0, more; seen < REQUESTS; seen += more)
        REQUIRE(eventfd_read(notices, &more) == 0);
    close(notices);
    REQUIRE(io_getevents(context, 0, REQUESTS, events, NULL) == REQUESTS);
    for (size_t i = 0; i < REQUESTS; i++)
        REQUIRE(events[i].res == length);
    REQUIRE(file_holds("data", 0, written, SIZE) && file_size("data") == SIZE);
}

static void await_success(pid_t child)
{
    int status;

    REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

static void move_high(void)
{
    struct rlimit limit;

    REQUIRE(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    limit.rlim_cur = limit.rlim_max = limit.rlim_max < MB ? limit.rlim_max : MB;
    REQUIRE(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    fd = dup2(fd, (int)limit.rlim_max - 1);
}

static void take_step(char *step)
{
    pid_t child = 0;

    if (strcmp(step, "high") == 0) {
        move_high();
    } else if (strcmp(step, "idle") == 0) {
        sleep_ms(1200);
    } else if (strcmp(step, "chroot") == 0) {
        REQUIRE(chroot(".") == 0);
        close(fd);
        fd = open("/data", O_RDWR | O_DIRECT);
    } else if (strcmp(step, "fork") == 0) {
        child = fork();
        if (child != 0) {
            await_success(child);
            exit(EXIT_SUCCESS);
        }
        context = new_context(REQUESTS);
    } else {
        REQUIRE(posix_spawn(&child, step, NULL, NULL, (char *[]){step, NULL}, (char *[]){NULL}) ==
                0);
        await_success(child);
    }
}

int main(int argc, char **argv)
{
    fd = make_file("data", SIZE, O_RDWR | O_DIRECT);
    context = new_context(REQUESTS);
    for (int i = 0; i < argc; i++) {
        if (i > 0)
            take_step(argv[i]);
        write_and_read();
        write_asynchronously();
    }
    return io_destroy(context) != 0;
}
