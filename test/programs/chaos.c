/* usage: chaos SEED ROUNDS
 *
 * Forks members of the domain in RWSCHED_DOMAIN that read under one limit, and kills or stops them
 * at random moments. Prints, as JSON, how much they read during that and after it. */
#include "rwsched.h"
#include "support/files.h"
#include "support/random.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    LIMIT = 4000,
    DEPTH = 16,
    MEMBERS = 6,
    BLOCK = 4096,
};

enum role {
    BLOCKING_READER,
    AIO_READER,
    /* Holds the lock most of the time, so that it is often caught with it. */
    LOCK_HOG,
};

static _Atomic uint64_t *reads;
static int fd;

static _Noreturn void read_with_aio(char *buffer)
{
    io_context_t context = new_context(DEPTH);
    struct io_event event;
    struct iocb iocb;

    io_prep_pread(&iocb, fd, buffer, BLOCK, 0);
    for (size_t i = 0; i < DEPTH; i++)
        submit_one(context, &iocb);
    while (io_getevents(context, 1, 1, &event, NULL) != 1 ||
           (event.res == BLOCK && ++*reads != 0 && submit_one(context, &iocb) == 1)) {
    }
    abort();
}

static pid_t start_member(enum role role)
{
    const pid_t child = fork();

    if (child < 0)
        abort();
    if (child > 0)
        return child;
    prctl(PR_SET_PDEATHSIG, SIGKILL);

    char *const buffer = pattern_buffer(BLOCK, 0);

    if (role == AIO_READER)
        read_with_aio(buffer);
    while (role == BLOCKING_READER && pread(fd, buffer, BLOCK, 0) == BLOCK)
        ++*reads;
    while (role == LOCK_HOG && rwsched_set_shares("foreground", 1000) == 0) {
    }
    abort();
}

/* Members that are killed are reaped at the end, since tearing down a context takes a while. */
static unsigned count_crashes(void)
{
    unsigned crashes = 0;

    for (int status; wait(&status) > 0;)
        crashes += !WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL;
    return crashes;
}

static double part_of_limit_over(unsigned milliseconds)
{
    const uint64_t before = *reads;
    const double began = seconds_now();

    sleep_ms(milliseconds);
    return (double)(*reads - before) / (seconds_now() - began) / LIMIT;
}

int main(int argc, char **argv)
{
    pid_t members[MEMBERS];

    if (argc != 3 || rwsched_set_limit("default", RWSCHED_RIOPS, LIMIT) != 0)
        return 2;

    uint64_t seed = strtoull(argv[1], NULL, 10);
    const double began = seconds_now();

    reads = mmap(NULL, sizeof *reads, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    fd = make_file("chaos.dat", BLOCK, O_RDONLY | O_DIRECT);
    for (size_t i = 0; i < MEMBERS; i++)
        members[i] = start_member(i == 0 ? LOCK_HOG : (enum role)(i % 2));
    for (uint64_t round = strtoull(argv[2], NULL, 10); round > 0; round--) {
        const size_t victim = random_between(&seed, 0, MEMBERS - 1);

        usleep((useconds_t)random_between(&seed, 0, 12000));
        kill(members[victim], SIGCONT);
        if (random_between(&seed, 0, 1) == 0) {
            kill(members[victim], SIGSTOP);
            kill(members[random_between(&seed, 0, MEMBERS - 1)], SIGCONT);
        } else {
            kill(members[victim], SIGKILL);
            members[victim] = start_member(victim == 0 ? LOCK_HOG : (enum role)(victim % 2));
        }
    }

    const double during = (double)*reads / (seconds_now() - began) / LIMIT;

    /* All but one stay stopped, wherever they are. */
    for (size_t i = 0; i < MEMBERS; i++)
        kill(members[i], i == 1 ? SIGCONT : SIGSTOP);
    sleep_ms(200);

    const double alone = part_of_limit_over(1000);

    for (size_t i = 1; i < MEMBERS; i++)
        kill(members[i], SIGCONT);

    const double together = part_of_limit_over(1000);

    for (size_t i = 0; i < MEMBERS; i++)
        kill(members[i], SIGKILL);
    printf("{\"during\": %.3f, \"alone\": %.3f, \"together\": %.3f, \"crashes\": %u}\n", during,
           alone, together, count_crashes());
    return 0;
}
