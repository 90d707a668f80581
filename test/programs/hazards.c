/* usage: hazards SCENE [ARGUMENT]
 *
 * Moments at which doing a program's work for it, or in parts, would show. Each prints what it
 * finds, which must not depend on the library. */
#include "support/files.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    RECORD = 1 << 20,
    BLOCK = 4096,
};

static const char *argument = "";

static bool is(const char *word)
{
    return strstr(argument, word) != NULL;
}

static int open_data(void)
{
    return make_file("data", is("extending") ? 0 : RECORD, O_RDWR | (is("direct") ? O_DIRECT : 0));
}

static char *filled(int letter)
{
    return memset(pattern_buffer(RECORD, 0), letter, RECORD);
}

static bool is_uniform(const char *bytes)
{
    return memcmp(bytes, bytes + 1, RECORD - 1) == 0;
}

static bool file_is_whole(void)
{
    return file_size("data") == 0 || file_holds("data", 0, pattern_buffer(RECORD, 0), RECORD) ||
           file_holds("data", 0, filled('a'), RECORD) || file_holds("data", 0, filled('b'), RECORD);
}

static void write_record(int fd, const char *record)
{
    struct iocb request;
    struct io_event event;

    if (!is("aio")) {
        require(pwrite(fd, record, RECORD, 0) == RECORD, "pwrite");
        return;
    }

    io_context_t context = new_context(1);

    io_prep_pwrite(&request, fd, (void *)record, RECORD, 0);
    require(submit_one(context, &request) == 1 && io_getevents(context, 1, 1, &event, NULL) == 1,
            "AIO");
}

static void leave(int number)
{
    _exit(number);
}

static void killed_writer(void)
{
    int torn = 0;

    for (unsigned round = 0; round < 4; round++) {
        const int fd = open_data();
        const pid_t child = fork();
        /* After the fork: a kill cuts the kernel's own write short while it unshares the pages. */
        const char *const records[] = {filled('a'), filled('b')};

        if (child == 0 && is("handler"))
            (void)signal(SIGHUP, leave);
        for (size_t i = 0; child == 0 && i < SIZE_MAX; i++)
            write_record(fd, records[i % 2]);
        sleep_ms(10 + 7 * round);
        kill(child, is("handler") ? SIGHUP : is("kill") ? SIGKILL : SIGTERM);
        waitpid(child, NULL, 0);
        torn += !file_is_whole();
        close(fd);
    }
    printf("torn: %d\n", torn);
}

static void racing_writers(void)
{
    int mixed = 0;

    for (unsigned round = 0; round < 4; round++) {
        const int fd = open_data();
        const char *const records[] = {filled('a'), filled('b')};

        for (size_t i = 0; i < 2; i++) {
            if (fork() == 0) {
                write_record(fd, records[i]);
                _exit(0);
            }
        }
        while (wait(NULL) > 0) {
        }
        mixed += !file_is_whole();
        close(fd);
    }
    printf("mixed: %d\n", mixed);
}

/* The file has been still for a while when the read begins. */
static void racing_reader(void)
{
    const int writer = make_file("data", 0, O_RDWR);
    const int reader = open("data", O_RDONLY | (is("direct") ? O_DIRECT : 0));
    char *const buffer = filled('a');

    require(unseen_call(SYS_pwrite64, writer, (long)buffer, RECORD, 0) == RECORD &&
                fsync(writer) == 0,
            "write");
    posix_fadvise(writer, 0, 0, POSIX_FADV_DONTNEED);
    sleep_ms(30);
    if (fork() == 0) {
        sleep_ms(is("late") ? 40 : 25);
        _exit(unseen_call(SYS_pwrite64, writer, (long)filled('b'), RECORD, 0) != RECORD);
    }

    const ssize_t length = read(reader, buffer, RECORD);

    wait(NULL);
    printf("read %zd, uniform: %d, offset %ld\n", length, is_uniform(buffer),
           (long)lseek(reader, 0, SEEK_CUR));
}

static int complete(struct io_uring *ring)
{
    struct io_uring_cqe *event = NULL;

    require(io_uring_submit(ring) >= 0 && io_uring_wait_cqe(ring, &event) == 0, "the ring");

    const int result = event->res;

    io_uring_cqe_seen(ring, event);
    return result;
}

/* The index is given another file where the library cannot see it. */
static void registered_file(void)
{
    const int first = make_file("first", 0, O_WRONLY);
    const int second = make_file("second", 0, O_WRONLY);
    const struct io_uring_files_update update = {.fds = (uintptr_t)&second};
    struct io_uring ring;

    require(io_uring_queue_init(2, &ring, 0) == 0 &&
                io_uring_register_files(&ring, &first, 1) == 0 &&
                unseen_call(SYS_io_uring_register, ring.ring_fd, IORING_REGISTER_FILES_UPDATE,
                            (long)&update, 1) == 1,
            "registering");

    struct io_uring_sqe *const entry = io_uring_get_sqe(&ring);

    io_uring_prep_write(entry, 0, filled('a'), RECORD, 0);
    entry->flags = IOSQE_FIXED_FILE;
    printf("wrote %d", complete(&ring));
    printf(", sizes %zu and %zu\n", file_size("first"), file_size("second"));
}

/* Its entries are filled in once. */
static void polled_ring(void)
{
    const int fd = make_file("data", 0, O_WRONLY);
    struct io_uring ring;

    require(io_uring_queue_init(2, &ring, IORING_SETUP_SQPOLL) == 0, "SQPOLL");
    for (unsigned i = 0; i < 8; i++) {
        struct io_uring_sqe *const entry = io_uring_get_sqe(&ring);

        if (i < 2)
            io_uring_prep_write(entry, fd, filled('a'), RECORD / 8, 0);
        entry->off = (uint64_t)i * RECORD / 8;
        printf("%d ", complete(&ring));
    }
    printf("whole: %d\n", file_holds("data", 0, filled('a'), RECORD));
}

/* The file gets its index by an entry. Writes 2 MiB. */
static void installed_file(void)
{
    int fd = make_file("data", 0, O_WRONLY | O_DIRECT);
    struct io_uring ring;
    long total = 0;

    require(io_uring_queue_init(2, &ring, 0) == 0 && io_uring_register_files_sparse(&ring, 4) == 0,
            "registering");
    if (is("opened"))
        io_uring_prep_openat_direct(io_uring_get_sqe(&ring), AT_FDCWD, "data", O_WRONLY | O_DIRECT,
                                    0, 3);
    else
        io_uring_prep_files_update(io_uring_get_sqe(&ring), &fd, 1, 3);
    require(complete(&ring) >= 0, "installing");
    for (unsigned i = 0; i < 32; i++) {
        struct io_uring_sqe *const entry = io_uring_get_sqe(&ring);

        io_uring_prep_write(entry, 3, pattern_buffer(RECORD / 16, 0), RECORD / 16, (uint64_t)total);
        entry->flags = IOSQE_FIXED_FILE;
        total += complete(&ring);
    }
    printf("wrote %ld\n", total);
}

static void buffered_aio(void)
{
    const int fd = make_file("data", 0, O_WRONLY);
    io_context_t context = new_context(256);
    char *const block = pattern_buffer(BLOCK, 0);
    struct io_event event;
    int at_once = 0;

    for (int i = 0; i < 200; i++) {
        struct iocb request;

        io_prep_pwrite(&request, fd, block, BLOCK, (long long)i * BLOCK);
        require(submit_one(context, &request) == 1, "io_submit");
        at_once += io_getevents(context, 0, 1, &event, NULL);
    }
    printf("events at once: %d\n", at_once);
}

static void *cycle_contexts(void *unused)
{
    for (int i = 0; i < 4; i++)
        require(io_destroy(new_context(1)) == 0, "io_destroy");
    return unused;
}

/* The kernel takes tens of ms over each, so taking turns would show. */
static void many_contexts(void)
{
    pthread_t threads[64];
    double began = seconds_now();

    cycle_contexts(NULL);

    const double alone = seconds_now() - began;

    began = seconds_now();
    for (size_t i = 0; i < 64; i++)
        pthread_create(&threads[i], NULL, cycle_contexts, NULL);
    for (size_t i = 0; i < 64; i++)
        pthread_join(threads[i], NULL);
    printf("they overlap: %d\n", seconds_now() - began < 4 * alone + 0.5);
}

static void unshare_after_aio(void)
{
    const int fd = open_data();

    write_record(fd, filled('a'));
    /* This too needs a process with one thread, and needs no privilege. */
    printf("unshare: %s\n", unshare(CLONE_THREAD) == 0 ? "done" : strerror(errno));
    write_record(fd, filled('b'));
    printf("whole: %d\n", file_is_whole());
}

static void report_crash(int number)
{
    const int fd = open("crash", O_CREAT | O_WRONLY, 0600);

    if (write(fd, &number, sizeof number) == sizeof number)
        execlp("echo", "echo", "reported", NULL);
}

static void small_stack(void)
{
    const size_t size = 8192 + (size_t)sysconf(_SC_MINSIGSTKSZ) / BLOCK * BLOCK;
    char *const room = mmap(NULL, 16 * size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    require(mprotect(room + 15 * size, size, PROT_READ | PROT_WRITE) == 0, "mprotect");
    sigaltstack(&(stack_t){.ss_sp = room + 15 * size, .ss_size = size}, NULL);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = report_crash, .sa_flags = SA_ONSTACK},
              NULL);
    (void)raise(SIGUSR1);
}

static void bus_error(void)
{
    char *const words[] = {"sh", "-c", "kill -BUS $$", NULL};
    const int fd = open_data();
    sigset_t only;
    pid_t child = 0;
    int status = 0;

    (void)signal(SIGBUS, SIG_IGN);
    require(posix_spawnp(&child, "sh", NULL, NULL, words, environ) == 0 &&
                waitpid(child, &status, 0) == child,
            "sh");
    (void)signal(SIGBUS, SIG_DFL);
    sigemptyset(&only);
    sigaddset(&only, SIGBUS);
    sigprocmask(SIG_BLOCK, &only, NULL);
    write_record(fd, filled('a'));
    kill(getpid(), SIGBUS);
    write_record(fd, filled('b'));
    printf("the child's status: %d, pending: %d\n", status,
           sigtimedwait(&only, NULL, &(struct timespec){0}));
}

static void descriptors(void)
{
    const int fd = open_data();

    for (int i = 0; i < 4; i++)
        write_record(fd, filled('a'));
    fsync(fd);

    DIR *const list = opendir("/proc/self/fd");

    /* From 900 on there may be one of ours, if others flush the disk meanwhile. */
    for (const struct dirent *entry; list != NULL && (entry = readdir(list)) != NULL;) {
        if (strtol(entry->d_name, NULL, 10) < 900)
            printf("%s ", entry->d_name);
    }
    puts("");
}

static double time_of_flag_changes(int fd)
{
    const clock_t began = clock();

    for (int i = 0; i < 20000; i++)
        require(fcntl(fd, F_SETFL, i % 2 * O_APPEND) == 0, "F_SETFL");
    return (double)(clock() - began);
}

static void flag_changes(void)
{
    const int fd = open_data();
    const double with_few = time_of_flag_changes(fd);

    for (int i = 0; i < 900; i++)
        require(pread(dup(fd), &(char){0}, 1, 0) == 1, "dup");
    printf("as quick with many descriptors: %d\n", time_of_flag_changes(fd) < 10 * with_few);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*play)(void);
    } scenes[] = {
        {"killed-writer", killed_writer}, {"racing-writers", racing_writers},
        {"racing-reader", racing_reader}, {"registered-file", registered_file},
        {"polled-ring", polled_ring},     {"installed-file", installed_file},
        {"buffered-aio", buffered_aio},   {"many-contexts", many_contexts},
        {"unshare", unshare_after_aio},   {"small-stack", small_stack},
        {"bus-error", bus_error},         {"descriptors", descriptors},
        {"flag-changes", flag_changes},
    };

    argument = argc > 2 ? argv[2] : "";
    for (size_t i = 0; argc > 1 && i < sizeof scenes / sizeof scenes[0]; i++) {
        if (strcmp(argv[1], scenes[i].name) == 0) {
            scenes[i].play();
            return 0;
        }
    }
    return 2;
}
