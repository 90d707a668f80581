/* The one process of ours that a job has beside its own, since `rwsched run` becomes the command.
 * It keeps the domain open for members that cannot reach it by name, starts the tracer, prints the
 * summary, and removes a private domain after the job's last process. The job can outlive it. */
#include "cli/job.h"
#include "inspect/accomplices.h"
#include "inspect/procfs.h"
#include "inspect/voice.h"
#include "os/clock.h"
#include "os/filter.h"
#include "os/log.h"
#include "os/system.h"
#include "tracer/tracer.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define FIRST_PAUSE MILLISECOND
#define LONGEST_LOOK (5 * SECOND)
#define LONGEST_PAUSE (250 * MILLISECOND)
/* A signal to a whole service reaches the monitor too, which then gives the rest this long. */
#define LAST_WAIT (500 * MILLISECOND)

enum {
    COMMAND_FD = MONITOR_FD + 1,
};

static struct {
    struct membership *membership;
    struct monitor_plan plan;
    uint64_t job;
    pid_t command;
    bool owns_domain;
    _Atomic bool owes_summary;
    pthread_mutex_t printing;
} monitor = {.printing = PTHREAD_MUTEX_INITIALIZER};

static void finish_summary(void)
{
    struct ledger *const ledger = monitor.membership->ledger;

    pthread_mutex_lock(&monitor.printing);
    if (monitor.owes_summary) {
        summary_print(monitor.membership);
        dup2(STDIN_FILENO, STDERR_FILENO);
        monitor.owes_summary = false;
        ledger->summary = SUMMARY_NONE;
        os_futex_wake(&ledger->summary, INT32_MAX);
    }
    pthread_mutex_unlock(&monitor.printing);
}

static void *await_summary(void *unused)
{
    _Atomic uint32_t *const state = &monitor.membership->ledger->summary;

    while (*state == SUMMARY_WANTED)
        os_futex_wait(state, SUMMARY_WANTED, NEVER);
    finish_summary();
    return unused;
}

static void *keep_tracer(void *unused)
{
    (void)unused;
    tracer_keep(monitor.membership, monitor.plan.pids, monitor.plan.pid_count);
}

/* On a thread of its own, since looking at others' files may block. */
static void *watch_surroundings(void *unused)
{
    for (uint64_t age = 0, pause = FIRST_PAUSE; !monitor.membership->ledger->is_counted;
         age += pause) {
        pause = min_u64(max_u64(age / 2, FIRST_PAUSE), LONGEST_LOOK);
        os_sleep(pause);
        accomplices_look(monitor.membership->ledger, age);
    }
    return unused;
}

static void *await_deadline(void *unused)
{
    while (clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &(struct timespec){monitor.plan.until, 0},
                           NULL) != 0) {
    }
    job_stop_yielding(&monitor.membership->domain, monitor.membership->ledger);
    return unused;
}

static bool command_has_ended(void)
{
    struct pollfd command = {COMMAND_FD, POLLIN, 0};

    /* There is no descriptor for a process before Linux 5.3. */
    return poll(&command, 1, 0) == 1 &&
           (!(command.revents & POLLNVAL) || kill(monitor.command, 0) != 0);
}

/* Returns whether the job is over. */
static bool await_end(int signals)
{
    uint64_t deadline = NEVER;

    for (uint64_t pause = FIRST_PAUSE; os_now() < deadline;
         pause = min_u64(2 * pause, LONGEST_PAUSE)) {
        const bool has_ended = command_has_ended();
        const bool can_sleep = !has_ended && deadline == NEVER && fcntl(COMMAND_FD, F_GETFD) >= 0;
        struct pollfd events[] = {{deadline == NEVER ? signals : -1, POLLIN, 0},
                                  {can_sleep ? COMMAND_FD : -1, POLLIN, 0}};

        if (has_ended && monitor.plan.pid_count != 0 && !monitor.owes_summary)
            dup2(STDIN_FILENO, STDERR_FILENO);
        if (has_ended && (monitor.plan.pid_count == 0 || monitor.membership->ledger->tracer == 0))
            finish_summary();
        if (has_ended && shared_job_is_over(MONITOR_FD, monitor.membership->ledger, monitor.job))
            return true;
        poll(events, ARRAY_LENGTH(events), can_sleep ? -1 : (int)(pause / MILLISECOND));
        if (events[0].revents != 0) {
            deadline = os_now() + LAST_WAIT;
            pause = FIRST_PAUSE;
        }
    }
    return false;
}

/* It must keep no pipe from closing, and no file system busy. */
static void keep_only(int domain_fd, int command_fd, bool keeps_stderr)
{
    const int domain_copy = fcntl(domain_fd, F_DUPFD, COMMAND_FD + 1);
    const int command_copy = fcntl(command_fd, F_DUPFD, COMMAND_FD + 1);

    close(COMMAND_FD);
    dup2(domain_copy, MONITOR_FD);
    dup2(command_copy, COMMAND_FD);
    closefrom(COMMAND_FD + 1);
    (void)!chdir("/");
    close(STDIN_FILENO);
    (void)!open("/", O_PATH);
    for (int fd = STDOUT_FILENO; fd <= STDERR_FILENO - keeps_stderr; fd++)
        dup2(STDIN_FILENO, fd);
}

static _Noreturn void run(void)
{
    struct membership *const membership = monitor.membership;
    const pid_t self = getpid();
    const struct procfs_path own = procfs_path(-1, "fd/", membership->domain.fd);
    sigset_t all;
    pthread_t thread;

    os_block_signals(NULL);
    sigprocmask(SIG_BLOCK, NULL, &all);
    setsid();
    os_set_title("rwsched-monitor");

    const int fd = shared_leave(
        &membership->domain,
        membership->path[0] == '/' && access(own.text, F_OK) != 0 ? membership->path : own.text);

    if (fd < 0)
        _exit(EXIT_FAILURE);
    shared_attend(fd, ANY_JOB);
    membership->ledger->monitor = self;
    /* This closes the pipe on which the command waits for us. */
    keep_only(fd, (int)os_syscall(SYS_pidfd_open, monitor.command),
              monitor.owes_summary || monitor.plan.pid_count != 0);
    voice_use(monitor.plan.pid_count != 0 ? monitor.plan.pids[0] : monitor.command);
    if (pthread_create(&thread, NULL, keep_tracer, NULL) != 0)
        membership->ledger->monitor = 0;
    if (monitor.plan.pid_count == 0)
        pthread_create(&thread, NULL, watch_surroundings, NULL);
    if (monitor.plan.until != 0 && pthread_create(&thread, NULL, await_deadline, NULL) != 0)
        log_line(LOG_WARN, "--until will not act, since no thread could be started for it");
    if (monitor.owes_summary && pthread_create(&thread, NULL, await_summary, NULL) != 0)
        membership->ledger->summary = SUMMARY_NONE;
    sigdelset(&all, SIGCHLD);
    sigdelset(&all, SIGCONT);
    sigdelset(&all, SIGPIPE);
    if (await_end(signalfd(-1, &all, 0))) {
        if (membership->ledger->job == monitor.job)
            membership->ledger->is_over = true;
        if (monitor.owns_domain)
            membership_remove_domain(membership->path);
    }
    _exit(EXIT_SUCCESS);
}

/* After unshare(CLONE_NEWPID), the first child is the new namespace's process 1. */
static bool children_are_elsewhere(void)
{
    struct stat own;
    struct stat children;

    return stat("/proc/self/ns/pid", &own) == 0 &&
           (stat("/proc/self/ns/pid_for_children", &children) != 0 ||
            children.st_ino != own.st_ino);
}

/* The command must find no child of ours to wait for. An orphan goes to init, unless the command is
 * itself the one that inherits orphans; then a child that sends no signal at its end is next best,
 * since wait(2) passes over it. */
static void detach(void)
{
    int is_reaper = getpid() == 1;

    if (!is_reaper)
        prctl(PR_GET_CHILD_SUBREAPER, &is_reaper);

    const pid_t child = (pid_t)syscall(SYS_clone, 0, 0, 0, 0, 0);

    if (child == 0 && (is_reaper || fork() == 0))
        run();
    if (child == 0)
        _exit(EXIT_SUCCESS);
    if (child > 0 && !is_reaper)
        waitpid(child, NULL, (int)__WALL);
}

pid_t monitor_start(struct membership *membership, struct monitor_plan plan)
{
    struct ledger *const ledger = membership->ledger;
    int ready[2];

    monitor.membership = membership;
    monitor.job = ledger->job;
    monitor.command = getpid();
    monitor.owns_domain =
        !membership->domain.is_named && ledger->outer == 0 && membership->path[0] != '\0';
    monitor.plan = plan;
    ledger->is_attached = plan.pid_count != 0;
    accomplices_note_pipes();
    if (plan.summary != 0) {
        summary_begin(membership, plan.summary);
        monitor.owes_summary = true;
        ledger->summary = SUMMARY_WANTED;
    }
    if (!children_are_elsewhere() && filter_allows(SYS_clone, 0) && pipe2(ready, O_CLOEXEC) == 0) {
        detach();
        close(ready[1]);
        (void)!read(ready[0], &(char){0}, 1);
        close(ready[0]);
    }
    if (ledger->monitor == 0)
        ledger->summary = SUMMARY_NONE;
    return ledger->monitor;
}
