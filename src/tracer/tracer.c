/* The tracer: one process that holds, from outside, all of a job that the library does not serve.
 * It stops them at their system calls with ptrace. If it ends, however that is, they run on. */
#include "tracer/tracer.h"

#include "entry/startup.h"
#include "job/door.h"
#include "os/log.h"
#include "process/process.h"
#include "tracer/mending.h"
#include "tracer/resting.h"
#include "tracer/waking.h"

#include <errno.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define TICK (10 * MILLISECOND)
#define SLOW_TICK (100 * MILLISECOND)
/* For a thread that we have interrupted, which may be waiting for a disk. */
#define PATIENCE SECOND

/* Returns false if there is no such task. */
static bool take_stop(idtype_t type, pid_t tid)
{
    siginfo_t report = {0};
    const bool exists =
        waitid(type, (id_t)tid, &report, WEXITED | WSTOPPED | WNOHANG | WNOWAIT | (int)__WALL) == 0;

    if (report.si_pid != 0)
        stops_handle(&report);
    return exists;
}

/* A thread that is stopped takes no signal. One that asks it to end must not wait for a hold. */
static void look_for_signals(uint64_t now)
{
    const uint64_t harmless =
        SIGNAL_BIT(SIGCHLD) | SIGNAL_BIT(SIGCONT) | SIGNAL_BIT(SIGURG) | SIGNAL_BIT(SIGWINCH);
    const uint64_t urgent = SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM);
    const struct host *seen = NULL;
    uint64_t caught;
    uint64_t ignored;

    FOR_EACH_TASK (task) {
        if (task->duty == NULL || now < task->held_since + TICK || task->host == seen)
            continue;
        seen = task->host;

        const uint64_t pending = mending_pending_signals(task, &caught, &ignored);

        if (pending & ~ignored & (urgent | ~(caught | harmless)))
            workers_hurry();
    }
}

static void tick(uint64_t now)
{
    static uint64_t reviewed_at;
    const bool reviews = now >= reviewed_at + SECOND;
    bool has_rest = false;

    /* The kernel always reports the first that has stopped, so the last could starve. */
    for (pid_t tid = tasks != NULL ? tasks->tid : 0, next; tid != 0; tid = next) {
        const struct task *const task = task_find(tid);

        next = task != NULL && task->hh.next != NULL ? ((struct task *)task->hh.next)->tid : 0;
        if (task != NULL && task->duty == NULL && !take_stop(P_PID, tid))
            stops_handle(&(siginfo_t){.si_pid = tid, .si_code = CLD_EXITED});
    }
    look_for_signals(now);
    for (struct host *host = hosts; host != NULL; host = host->hh.next) {
        resting_review(host, now);
        has_rest |= host->is_resting;
        if (reviews)
            host_review_files(host);
    }
    if (reviews) {
        resting_check_nappers();
        reviewed_at = now;
    }
    waking_set_period(has_rest ? TICK : SLOW_TICK);
}

static bool are_all_parked(void)
{
    bool are_all = true;

    FOR_EACH_TASK (task)
        are_all &= task->is_parked;
    return are_all;
}

/* Does what there is to do, or else waits for something. Returns false if we are asked to end. */
static bool turn(bool is_ending)
{
    static uint64_t ticked_at;
    const uint64_t now = os_now();
    siginfo_t report;

    if (now >= ticked_at + TICK) {
        ticked_at = now;
        tick(now);
    }
    for (struct task *task; (task = workers_take_back()) != NULL;)
        stops_resume(task);
    attach_answer_door();
    /* A child may not have stopped yet. */
    if (is_ending && are_all_parked())
        return false;
    if (tasks == NULL && !take_stop(P_ALL, 0))
        process.ledger->tracer = 0;
    if (waking_await(&report))
        stops_handle(&report);
    return !waking_is_asked_to_end();
}

static bool is_any_interrupted(void)
{
    bool is_any = false;

    FOR_EACH_TASK (task)
        is_any |= task->is_interrupted;
    return is_any;
}

static bool was_removed(void)
{
    static uint64_t looked_at;
    struct stat status;

    if (!process.ledger->is_attached || process.domain_path[0] == '\0' ||
        os_now() < looked_at + TICK)
        return false;
    looked_at = os_now();
    return fstat(MONITOR_FD, &status) == 0 && status.st_nlink == 0;
}

static _Noreturn void trace(const struct membership *membership, const pid_t *pids, size_t count)
{
    struct rlimit files;
    bool goes_on = true;

    os_set_title("rwsched-tracer");
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
    process.pid = getpid();
    if (!startup_adopt(membership) || !waking_start(&process.ledger->door))
        _exit(EXIT_FAILURE);
    process.phase = PROCESS_ACTIVE;
    if (count != 0) {
        const bool has_all = attach_to_all(pids, count);

        for (const uint64_t deadline = os_now() + PATIENCE;
             is_any_interrupted() && os_now() < deadline;)
            goes_on &= turn(false);
        process.ledger->command = pids[0];
        door_answer(&process.ledger->door, 0, has_all ? 0 : EPERM);
    }
    dup2(STDIN_FILENO, STDERR_FILENO);
    while (goes_on && !was_removed())
        goes_on = turn(false);
    stops_let_go();
    for (const uint64_t deadline = os_now() + PATIENCE; !are_all_parked() && os_now() < deadline;)
        turn(true);
    _exit(EXIT_SUCCESS);
}

/* Returns whether it let go of its own accord. */
static bool await_tracer(pid_t tracer)
{
    int status = 0;

    while (waitpid(tracer, &status, WUNTRACED) == tracer && WIFSTOPPED(status))
        kill(tracer, SIGCONT);
    return status == 0;
}

void tracer_keep(const struct membership *membership, const pid_t *pids, size_t count)
{
    struct ledger *const ledger = membership->ledger;
    struct door *const door = &ledger->door;

    (void)signal(SIGCHLD, SIG_DFL);
    for (;; count = 0) {
        for (uint32_t rings; rings = door->rings, count == 0 && door->request == 0;)
            os_futex_wait(&door->rings, rings, NEVER);

        const pid_t tracer = fork();

        if (tracer == 0)
            trace(membership, pids, count);

        const bool was_asked = tracer > 0 && await_tracer(tracer);

        if (ledger->tracer != 0 && !was_asked)
            log_line(LOG_WARN, "the tracer was killed, so what it held runs on unscheduled; "
                               "'rwsched nice -p PID' holds it again");
        if (ledger->tracer != 0)
            ledger_note(ledger, ESCAPE_LET_GO);
        ledger->tracer = 0;
        if (!was_asked)
            door_answer(door, door->request, door->request != 0 || count != 0 ? ETIMEDOUT : 0);
    }
}
