#include "cli/cli.h"
#include "inspect/fitness.h"
#include "job/membership.h"
#include "os/clock.h"
#include "rules/keys.h"

#include <errno.h>
#include <spawn.h>
#include <sys/random.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

/* Trying `rwsched nice` in a directory: a commit's latency alone, beside a flood, and beside the
 * same flood under it. */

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

/* The flood, which the trial starts as `rwsched check --flood FILE`. It ends with its parent. */
static int trial_flood(const char *path)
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

/* Returns the exit status. */
static int trial_run(const char *directory)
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

static void print_classes(const struct rules *rules)
{
    for (size_t id = CLASS_FOREGROUND; id < rules->class_count; id++) {
        struct settings settings = rules->classes[id].settings;

        if (!settings_has(&settings, CLASS_SHARES))
            settings_put(&settings, CLASS_SHARES, builtin_class_shares(id));
        cli_print_statement("class ", rules->classes[id].name, &class_keys, &settings);
    }
    for (size_t i = 0; i < rules->device_limit_count; i++) {
        const struct device_limit_rule *const rule = &rules->device_limits[i];

        cli_print_word("class ", rules->classes[rule->class_id].name);
        cli_print_statement(" device=", rule->where, &class_keys, &rule->settings);
    }
}

static void print_rules(const struct rules *rules)
{
    for (size_t i = 0; i < rules->device_count; i++)
        cli_print_statement("device ", rules->devices[i].where, &device_keys,
                            &rules->devices[i].settings);
    print_classes(rules);
    for (size_t i = 0; i < rules->match_count; i++) {
        printf("match");
        cli_print_conditions(&rules->matches[i], 0);
        cli_print_word(" class=", rules->matches[i].class_name);
        puts("");
    }
    if (rules->options.given != 0)
        cli_print_statement("", "option", &option_keys, &rules->options);
}

static bool print_finding(const char *topic, const char *problem, const char *otherwise)
{
    printf("%-10s %s: %s\n", topic, problem != NULL ? "no" : "yes",
           problem != NULL ? problem : otherwise);
    return problem == NULL;
}

static int check_place(const char *path)
{
    struct text disks = TEXT_OF_SIZE(1024);
    struct location location;
    const char *problem = storage_locate_name(path, &location);

    if (problem != NULL)
        return cli_fail("%s: %s", path, problem);
    problem = fitness_of_counters(path, &location);
    fitness_name_disks(&disks, &location);
    printf("%-10s %s\n", "disks", disks.data);

    bool works = print_finding("counters", problem, "a job can yield to others there");

    works &=
        print_finding("page cache", fitness_of_cache(&location), "it can be paced and dropped");
    print_finding("tracing", fitness_of_tracing(false),
                  "a job's Go and static programs can be held");
    print_finding("attaching", fitness_of_tracing(true),
                  "'rwsched nice -p' can hold a running process");
    return works ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int check_main(int argc, char **argv)
{
    static const struct option options[] = {
        {"trial", no_argument, NULL, 't'}, {"flood", no_argument, NULL, 'f'}, {NULL, 0, NULL, 0}};
    struct membership membership;
    struct stat status = {0};
    int mode = 0;

    for (int option; (option = cli_next_option(argc, argv, "", options)) != -1;)
        mode = option;

    const char *const path = cli_operands(argc, argv, 1, 1, "a DIRECTORY or a FILE")[0];

    if (mode == 'f')
        return trial_flood(path);
    stat(path, &status);
    if (mode == 't' && !S_ISDIR(status.st_mode))
        return cli_fail("%s is no directory, which a trial needs", path);
    if (!S_ISDIR(status.st_mode) && !S_ISBLK(status.st_mode)) {
        /* Applying them also finds missing devices, and too many. */
        cli_try_rules(&membership, &(struct rule_sources){.file = path});
        print_rules(membership.rules);
        return EXIT_SUCCESS;
    }

    const int verdict = check_place(path);

    return mode == 't' ? trial_run(path) | verdict : verdict;
}

const struct subcommand check_command = {
    .name = "check",
    .summary = "say whether it works in a directory, or validate a rules file",
    .help = "usage: rwsched check [--trial] DIRECTORY\n"
            "       rwsched check FILE\n\n"
            "The status is 1 if a job could not yield in DIRECTORY, or if the rules in FILE\n"
            "have an error. Good rules are printed as they were understood.\n\n"
            "  --trial   flood the disk for 6 s, and time commits with and without 'nice'\n\n"
            "Example:\n"
            "  rwsched check /var/lib/postgresql\n",
    .run = check_main,
};
