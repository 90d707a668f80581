/* usage: corners SCENE
 *
 * Moments at which holding a request, or remembering a pointer, could show. What is printed must be
 * the same with and without the library. Works on the file "data". */
#include "support/files.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE (4 * KB)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

enum {
    BATCH = 8,
};

static io_context_t context;
static int fd;

static void show(const char *what, long result)
{
    printf("%s: %ld %s\n", what, result, result == -1 ? strerrorname_np(errno) : "");
}

static void submit_batch(void (*prepare)(struct iocb *, int, void *, size_t, long long),
                         char *buffer)
{
    for (size_t i = 0; i < BATCH; i++) {
        struct iocb iocb;

        prepare(&iocb, fd, buffer + i * PAGE, PAGE, (long long)i * (long long)PAGE);
        require(submit_one(context, &iocb) == 1, "io_submit");
    }
}

static void reap_batch(void)
{
    struct io_event events[BATCH];
    long sum = 0;

    require(io_getevents(context, BATCH, BATCH, events, NULL) == BATCH, "io_getevents");
    for (size_t i = 0; i < BATCH; i++)
        sum += (long)events[i].res;
    show("bytes", sum);
}

static int shorten(size_t way, int other)
{
    switch (way) {
    case 0:
        return truncate("data", PAGE);
    case 1:
        return truncate("link", 0);
    case 2:
        return ftruncate(other, PAGE);
    case 3:
        return close(open("symlink", O_WRONLY | O_TRUNC));
    case 4:
        return close(creat("link", 0600));
    case 5:
        return fclose(fopen("data", "w"));
    default:
        return fallocate(other, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, MB);
    }
}

/* The kernel makes each of these wait for the direct I/O that is in flight. */
static void shortening_comes_after(void)
{
    for (size_t i = 0; i < 2 * (size_t)7; i++) {
        char *const buffer = pattern_buffer(BATCH * PAGE, 1);

        fd = make_file("data", BATCH * PAGE, O_RDWR | O_DIRECT);
        require(link("data", "link") == 0 && symlink("data", "symlink") == 0, "link");

        const int other = open("link", O_RDWR);

        submit_batch(i % 2 == 0 ? io_prep_pwrite : io_prep_pread, buffer);
        show("shortening", shorten(i / 2, other));
        reap_batch();
        printf("file %" PRIx64 ", buffer %" PRIx64 "\n", file_checksum("data"),
               checksum(buffer, BATCH * PAGE));
        unlink("link");
        unlink("symlink");
    }
}

static void pointers_go_stale(void)
{
    char *const buffer = pattern_buffer(PAGE, 1);
    struct {
        struct iovec vector;
        struct iocb iocb;
        struct iocb *iocbs[1];
        struct io_event event;
    } *const page = (void *)pattern_buffer(PAGE, 0);
    struct iocb good;

    fd = make_file("data", MB, O_RDWR | O_DIRECT);
    page->vector = (struct iovec){buffer, PAGE};
    page->iocbs[0] = &page->iocb;
    io_prep_pread(&page->iocb, fd, buffer, PAGE, 0);
    for (size_t round = 0; round < 2; round++) {
        show("preadv", preadv(fd, &page->vector, 1, 0));
        show("writev", writev(fd, &page->vector, 1));
        show("an array of iocbs", io_submit(context, 1, page->iocbs));
        show("an iocb", submit_one(context, &page->iocb));
        io_prep_preadv(&good, fd, &page->vector, 1, 0);
        show("an iocb's vector", submit_one(context, &good));
        io_prep_pread(&good, fd, buffer, PAGE, 0);
        submit_one(context, &good);
        for (size_t i = 0; i < (round == 0 ? 4U : 1U); i++)
            show("events", io_getevents(context, 1, 1, &page->event, NULL));
        mprotect(page, PAGE, PROT_NONE);
    }
}

static struct iocb **forbidden;

static void keep_busy(void)
{
    struct iocb **const none = (struct iocb **)pattern_buffer(PAGE, 0);

    for (size_t i = 0; i < 600; i++) {
        *none = NULL;
        require(io_submit(context, 1, none) == -EFAULT, "a refusal");
    }
}

static void open_page(int number, siginfo_t *info, void *interrupted)
{
    (void)interrupted;
    show("the program's own fault", number);
    mprotect(info->si_addr, PAGE, PROT_READ | PROT_WRITE);
}

static void submit_a_bad_array(int number)
{
    (void)number;
    show("an array that is not there", io_submit(context, 1, forbidden));
}

/* A busy thread's pointers are tried in another way, with the help of signals. */
static void pointers_go_stale_when_busy(void)
{
    struct sigaction action = {.sa_handler = submit_a_bad_array};
    char *const closed = pattern_buffer(PAGE, 0);
    sigset_t saved;
    int status;

    forbidden = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    keep_busy();
    pointers_go_stale();
    keep_busy();
    show("past the end of a file",
         io_submit(context, 1, mmap(NULL, PAGE, PROT_READ, MAP_SHARED, fd, 2 * MB)));
    sigfillset(&action.sa_mask);
    sigaction(SIGUSR1, &action, NULL);
    keep_busy();
    require(raise(SIGUSR1) == 0, "a signal");

    keep_busy();
    sigprocmask(SIG_BLOCK, &action.sa_mask, &saved);
    submit_a_bad_array(0);
    keep_busy();
    submit_a_bad_array(0);
    sigprocmask(SIG_SETMASK, &saved, NULL);

    action =
        (struct sigaction){.sa_sigaction = open_page, .sa_flags = (int)(SA_SIGINFO | SA_RESETHAND)};
    sigaction(SIGSEGV, &action, NULL);
    keep_busy();
    submit_a_bad_array(0);
    mprotect(closed, PAGE, PROT_NONE);
    *(volatile char *)closed = 1;
    submit_a_bad_array(0);

    require(signal(SIGSEGV, SIG_DFL) != SIG_ERR && fflush(stdout) == 0, "no handler");
    mprotect(closed, PAGE, PROT_NONE);
    if (fork() == 0) {
        prctl(PR_SET_DUMPABLE, 0);
        _exit(*(volatile char *)closed);
    }
    wait(&status);
    show("a fault with no handler", status);
}

static void a_notice_outlives_its_number(void)
{
    const int notices = eventfd(0, 0);
    const int copy = dup(notices);
    struct iocb iocb;
    int ends[2];

    require(pipe(ends) == 0, "pipe");
    fd = make_file("data", MB, O_RDWR | O_DIRECT);
    submit_batch(io_prep_pread, pattern_buffer(BATCH * PAGE, 1));
    reap_batch();
    io_prep_poll(&iocb, ends[0], POLLIN);
    io_set_eventfd(&iocb, notices);
    show("io_submit", submit_one(context, &iocb));
    dup2(fd, notices);
    show("write", write(ends[1], "x", 1));
    show("notices", poll(&(struct pollfd){copy, POLLIN, 0}, 1, 5000));
    printf("file %" PRIx64 "\n", file_checksum("data"));
}

/* "data" must be in an overlay's lower layer, with a second link. */
static void the_file_is_copied_up(void)
{
    char *const buffer = pattern_buffer(BATCH * PAGE, 1);

    fd = open("data", O_RDONLY | O_DIRECT);
    submit_batch(io_prep_pread, buffer);
    show("opening for writing", close(open("data", O_WRONLY)));
    reap_batch();
    submit_batch(io_prep_pread, buffer);
    reap_batch();
    printf("buffer %" PRIx64 "\n", checksum(buffer, BATCH * PAGE));
}

static void write_in_handler(int number)
{
    (void)number;
    require(write(fd, "!", 1) == 1, "write");
}

/* Whenever the signal comes, its byte lands before the large write or after it. */
static void a_handler_shares_the_offset(void)
{
    const char *const buffer = pattern_buffer(MB, 1);

    fd = make_file("data", 0, O_RDWR);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = write_in_handler}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 50000}}, NULL);
    show("write", write(fd, buffer, MB));
    sleep_ms(100);
    show("offset", lseek(fd, 0, SEEK_CUR));
    show("is whole", file_holds("data", file_holds("data", 0, "!", 1), buffer, MB));
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*play)(void);
    } scenes[] = {
        {"order", shortening_comes_after},        {"pointers", pointers_go_stale},
        {"notice", a_notice_outlives_its_number}, {"copy-up", the_file_is_copied_up},
        {"handler", a_handler_shares_the_offset}, {"busy", pointers_go_stale_when_busy},
    };

    context = new_context(BATCH);
    for (size_t i = 0; argc == 2 && i < COUNT(scenes); i++) {
        if (strcmp(argv[1], scenes[i].name) == 0) {
            scenes[i].play();
            return 0;
        }
    }
    return 2;
}
