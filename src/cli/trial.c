#include "cli/trial.h"

#include "cli/cli.h"
#include "os/clock.h"

#include <errno.h>
#include <spawn.h>
#include <sys/random.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

#define FLOOD_SIZE (128 * MIB)
#define RECORD (8 * KIB)
#define INTERVAL (10 * MILLISECOND)

enum {
    COMMITS = 300,
};

static char data[64 * KIB];
static sigset_t endings;

static bool fill(int fd, uint64_t size)
{
    for (uint64_t offset = 0; offset < size; offset += sizeof data) {
        if (pwrite(fd, data, sizeof data, (off_t)offset) < 0)
            return false;
    }
    return fdatasync(fd) == 0;
}

int trial_flood(const char *path)
{
    const int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
    const pid_t parent = getppid();

    /* A file system may compress. */
    (void)!getrandom(data, sizeof data, 0);
    while (fd >= 0 && getppid() == parent && fill(fd, FLOOD_SIZE)) {
    }

    const int error = errno;

    if (fd >= 0)
        unlink(path);
    return getppid() != parent ? EXIT_SUCCESS
                               : cli_fail("cannot write %s: %s", path, strerror(error));
}

static int by_value(const void *one, const void *other)
{
    return (*(const uint64_t *)one > *(const uint64_t *)other) -
           (*(const uint64_t *)one < *(const uint64_t *)other);
}

/* From when each was due. Those that are due together share a flush. Returns 0 on failure. */
static uint64_t p99_of_commits(int log)
{
    const uint64_t began = os_now();
    uint64_t latencies[COMMITS];

    for (size_t done = 0; done < COMMITS;) {
        const struct timespec pause =
            os_timespec(subtract_or_zero(began + done * INTERVAL, os_now()));

        if (sigtimedwait(&endings, NULL, &pause) > 0) {
            errno = EINTR;
            return 0;
        }

        const uint64_t started = os_now();

        if (pwrite(log, data, RECORD, (off_t)(done * RECORD % sizeof data)) < 0 ||
            fdatasync(log) != 0)
            return 0;
        for (; done < COMMITS && began + done * INTERVAL <= started; done++)
            latencies[done] = os_now() - began - done * INTERVAL;
    }
    qsort(latencies, COMMITS, sizeof *latencies, by_value);
    return latencies[COMMITS * 99 / 100 - 1];
}

/* `command` is NULL for no flood. */
static bool measure(int log, const char *label, char **command, const char *flood)
{
    pid_t child = 0;
    int status = 0;

    if (command != NULL &&
        (errno = posix_spawn(&child, command[0], NULL, NULL, command, environ)) != 0)
        return !cli_fail("cannot start the flood: %s", strerror(errno));

    const uint64_t p99 = p99_of_commits(log);
    const int error = errno;

    if (child != 0) {
        kill(child, SIGKILL);
        waitpid(child, &status, 0);
        unlink(flood);
    }
    if (p99 == 0 || (child != 0 && WIFEXITED(status)))
        return !cli_fail("the trial has failed: %s",
                         p99 == 0 ? strerror(error) : "the flood ended");
    printf("commit p99 %-34s %9s\n", label, figure_of_time(p99).text);
    return fflush(stdout) == 0 && fdatasync(log) == 0;
}

int trial_run(const char *directory)
{
    char self[PATH_MAX];
    char flood[PATH_MAX];
    char words[][8] = {"nice", "check", "--flood"};
    char *command[] = {self, words[0], self, words[1], words[2], flood, NULL};
    struct statvfs room;

    (void)snprintf(flood, sizeof flood, "%s/rwsched-trial.%d", directory, getpid());
    if (statvfs(directory, &room) == 0 && room.f_bavail * room.f_frsize < 2 * FLOOD_SIZE)
        return cli_fail("the trial needs 256 MiB free in %s", directory);
    sigfillset(&endings);
    sigdelset(&endings, SIGCHLD);
    sigdelset(&endings, SIGWINCH);
    sigprocmask(SIG_BLOCK, &endings, NULL);

    const int log = open(flood, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    if (log < 0 || unlink(flood) != 0 || !fill(log, sizeof data) ||
        realpath("/proc/self/exe", self) == NULL)
        return cli_fail("cannot write in %s: %s", directory, strerror(errno));
    (void)fflush(stdout);
    cli_fail(
        "in 3 s the trial floods this disk for 6 s, which slows all that use it; Ctrl-C stops it");

    const bool has_all = measure(log, "alone", NULL, flood) &&
                         measure(log, "beside a flood", command + 2, flood) &&
                         measure(log, "beside it under 'rwsched nice'", command, flood);

    close(log);
    return has_all ? EXIT_SUCCESS : EXIT_FAILURE;
}
