/* The tracer: one process that holds, from outside, all of a job that the library does not serve.
 * It stops them at their system calls with ptrace. If it ends, however that is, they run on. */
#include "tracer/tracer.h"

#include "entry/startup.h"
#include "job/door.h"
#include "os/log.h"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define SLOW_TICK (100 * MILLISECOND)
/* For a thread that we have interrupted, which may be waiting for a disk. */
#define PATIENCE SECOND
#define LINGER (40 * MICROSECOND)
/* By default these do not end a process. */
#define HARMLESS                                                                                   \
    (SIGNAL_BIT(SIGCHLD) | SIGNAL_BIT(SIGCONT) | SIGNAL_BIT(SIGURG) | SIGNAL_BIT(SIGWINCH))

static bool is_asked_to_end;

/* Returns the ID of the task that had stopped; else 0, or -1 if there is no such task. */
static pid_t take_stop(idtype_t type, pid_t tid)
{
    siginfo_t report = {0};

    if (waitid(type, (id_t)tid, &report, WEXITED | WSTOPPED | WNOHANG | WNOWAIT | (int)__WALL) != 0)
        return -1;
    if (report.si_pid != 0)
        stops_handle(&report);
    return report.si_pid;
}

/* A thread that is stopped takes no signal. One that asks it to end must not wait for a hold. */
static void look_for_signals(uint64_t now)
{
    const uint64_t urgent = SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM);
    const struct host *seen = NULL;

    FOR_EACH_TASK (task) {
        if (task->duty == NULL || now < task->held_since + TICK || task->host == seen)
            continue;
        seen = task->host;

        const struct signal_sets sets = procfs_signals(task->tid);

        if (sets.due & ~sets.ignored & (urgent | ~(sets.caught | HARMLESS)))
            workers_hurry();
    }
}

static void await_signal(uint64_t timeout)
{
    const struct timespec time = os_timespec(timeout);
    const uint64_t all = ~(SIGNAL_BIT(SIGPIPE) | SIGNAL_BIT(SIGXFSZ));
    const long number = os_syscall(SYS_rt_sigtimedwait, (long)&all, 0, (long)&time, sizeof all);

    is_asked_to_end |= number > 0 && !(SIGNAL_BIT(number) & HARMLESS);
}

static void tick(uint64_t now)
{
    static uint64_t reviewed_at;
    struct stat domain;

    /* The kernel always reports the first that has stopped, so the last could starve. */
    for (pid_t tid = tasks != NULL ? tasks->tid : 0, next; tid != 0; tid = next) {
        const struct task *const task = task_find(tid);

        next = task != NULL && task->hh.next != NULL ? ((struct task *)task->hh.next)->tid : 0;
        if (task != NULL && task->duty == NULL && take_stop(P_PID, tid) < 0)
            stops_handle(&(siginfo_t){.si_pid = tid, .si_code = CLD_EXITED});
    }
    look_for_signals(now);
    await_signal(0);
    is_asked_to_end |= process.ledger->is_attached && process.domain_path[0] != '\0' &&
                       fstat(MONITOR_FD, &domain) == 0 && domain.st_nlink == 0;
    if (now < reviewed_at + SECOND)
        return;
    reviewed_at = now;
    for (struct host *host = hosts; host != NULL; host = host->hh.next)
        host_forget_files(host, true);
}

static bool have_all_stopped(void)
{
    bool have_all = true;

    FOR_EACH_TASK (task)
        have_all &= is_asked_to_end ? task->is_parked : !task->is_interrupted;
    return have_all;
}

/* To wake an idle processor costs several times what a stop does, so after one we poll for the
 * next. Where that keeps failing, as when the task needs our processor, we only try now and then.
 */
static bool stays_awake(bool has_had_stop, uint64_t now)
{
    static uint64_t until;
    static unsigned misses;

    if (has_had_stop) {
        misses = now < until ? 0 : misses + 1;
        until = misses < 4 || misses % 64 == 0 ? os_now() + LINGER : 0;
    }
    return has_had_stop || now < until;
}

/* Serves the tasks until all have stopped or the deadline; with none, until asked to end. */
static void serve(uint64_t deadline)
{
    for (uint64_t now, ticked_at = 0; (now = os_now()) < deadline;) {
        if (now >= ticked_at + TICK)
            tick(ticked_at = now);
        for (struct task *task; (task = workers_take_back()) != NULL;)
            stops_resume(task);
        attach_answer_door();

        const uint64_t due = min_u64(resting_review(now), now + SLOW_TICK);
        const pid_t stopped = take_stop(P_ALL, 0);

        /* A child may not have stopped yet. */
        if (stopped < 0 && tasks == NULL)
            process.ledger->tracer = 0;
        if (deadline == NEVER ? is_asked_to_end : have_all_stopped())
            return;
        if (!stays_awake(stopped > 0, now))
            await_signal(subtract_or_zero(due, now));
    }
}

static void *watch_door(void *unused)
{
    for (;;) {
        const uint32_t rings = process.ledger->door.rings;

        wake_main_loop();
        os_futex_wait(&process.ledger->door.rings, rings, NEVER);
    }
    return unused;
}

static _Noreturn void trace(const struct membership *membership, const pid_t *pids, size_t count)
{
    struct rlimit files;

    os_set_title("rwsched-tracer");
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
    process.pid = getpid();
    process.started = os_now();
    if (!startup_adopt(membership) || pthread_create(&(pthread_t){0}, NULL, watch_door, NULL) != 0)
        _exit(EXIT_FAILURE);
    process.phase = PROCESS_ACTIVE;
    if (count != 0) {
        const bool has_all = attach_to_all(pids, count);

        serve(os_now() + PATIENCE);
        process.ledger->command = pids[0];
        door_answer(&process.ledger->door, 0, has_all ? 0 : EPERM);
    }
    dup2(STDIN_FILENO, STDERR_FILENO);
    serve(NEVER);
    stops_let_go();
    serve(os_now() + PATIENCE);
    _exit(EXIT_SUCCESS);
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
        int status = -1; /* 0 if it lets go of its own accord */

        if (tracer == 0)
            trace(membership, pids, count);
        while (tracer > 0 && waitpid(tracer, &status, WUNTRACED) == tracer && WIFSTOPPED(status))
            kill(tracer, SIGCONT);
        if (ledger->tracer != 0 && status != 0)
            log_line(LOG_WARN, "the tracer was killed, so what it held runs on unscheduled; "
                               "'rwsched nice -p PID' holds it again");
        if (ledger->tracer != 0)
            ledger_note(ledger, ESCAPE_LET_GO);
        ledger->tracer = 0;
        if (status != 0)
            door_answer(door, door->request, door->request != 0 || count != 0 ? ETIMEDOUT : 0);
    }
}
