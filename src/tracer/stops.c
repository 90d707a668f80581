/* What each kind of stop means, and letting the task go on from it. */
#include "inspect/voice.h"
#include "job/handover.h"
#include "os/tracing.h"
#include "tracer/tracer.h"

#include <linux/audit.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/wait.h>
#include <unistd.h>

#define SYSCALL_STOP (SIGTRAP | 0x80)
/* The kernel sends none of these to one thread. */
#define FOR_PROCESSES                                                                              \
    (SIGNAL_BIT(SIGHUP) | SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGQUIT) | SIGNAL_BIT(SIGUSR1) |         \
     SIGNAL_BIT(SIGUSR2) | SIGNAL_BIT(SIGALRM) | SIGNAL_BIT(SIGTERM) | SIGNAL_BIT(SIGWINCH))
#define RETURNED 0x727773

static bool is_letting_go;

static bool is_same_file(const char *one, const char *other)
{
    return max_u64(os_path_identity(one), 1) == os_path_identity(other);
}

/* A library that cannot join would schedule it on its own, with the whole of any limit. */
static bool library_can_serve(const struct task *task)
{
    const char *const job = heritage_find(task->host->environment, JOB_VARIABLE);
    const char *const mode = heritage_find(task->host->environment, SUPERVISE_VARIABLE);
    char path[PATH_MAX + 32];

    TEXT_JOIN(path, procfs_path(task->tid, "root", -1).text, process.domain_path);
    return is_same_file(procfs_path(task->tid, "exe", -1).text, "/proc/self/exe") ||
           (job != NULL && text_read_number(job) != process.ledger->job) ||
           (job != NULL && !task->host->is_go && (mode == NULL || strcmp(mode, "always") != 0) &&
            procfs_status(task->tid, "Uid:", 10) == getuid() &&
            is_same_file(path, process.domain_path));
}

static void hear_greeting(struct task *task)
{
    const uint64_t greeting = task_argument(task, 2);

    /* Beside a process that we attached to, the library follows other rules than ours. */
    if (greeting != GREETING_ASK && process.ledger->is_attached)
        return;
    task->is_leaving |=
        greeting == GREETING_LEAVE || (greeting == GREETING_OFFER && library_can_serve(task));
    if (!task->is_leaving)
        procfs_put(task->tid, task_argument(task, 3), &(long){1}, sizeof(long));
}

/* A program would lose its privilege by being traced. If we did not see the exec begin, it has. */
static void check_privilege(struct task *task)
{
    const bool has_directory = task->number == SYS_execveat;
    struct program program;
    char path[PATH_MAX];

    if (task->is_at_entry)
        bill_path(task, has_directory ? (int)task_argument(task, 1) : AT_FDCWD,
                  task_argument(task, has_directory ? 2 : 1), path);
    else
        TEXT_JOIN(path, procfs_path(task->tid, "exe", -1).text);
    if (program_inspect(path, &program) && program.gains_privilege) {
        handover_note_privilege(process.ledger, basename(program.path), program.privilege);
        task->is_leaving |= task->is_at_entry;
        task->must_exec_again = !task->is_at_entry;
    }
}

static void consume(pid_t tid)
{
    siginfo_t report;

    waitid(P_PID, (id_t)tid, &report, WEXITED | WSTOPPED | WNOHANG | (int)__WALL);
}

static void forget(struct task *task)
{
    const pid_t tid = task->tid;

    if (task->duty != NULL)
        workers_hurry();
    task_remove(task);
    FOR_EACH_TASK (other) {
        if (other->awaits == tid) {
            other->awaits = 0;
            ptrace(PTRACE_SYSCALL, other->tid, 0, 0);
        }
    }
}

static void go_on(struct task *task, int signal)
{
    const bool leaves = task->is_leaving || is_letting_go;

    /* To a thread at the start of a call, being let go is a signal that the call would meet. So it
     * meets ours, and is let go at its end; unless it is the call that must not be traced. */
    if (leaves && (signal != 0 || (task->is_at_entry && task->number != SYS_execve &&
                                   task->number != SYS_execveat && task->number != SYS_ptrace))) {
        task_interrupt(task);
    } else if (task->is_leaving || (leaves && task->host->tasks == 1)) {
        ptrace(PTRACE_DETACH, task->tid, 0, 0);
        forget(task);
        return;
    } else if (leaves) {
        /* A signal for a thread that is stopped goes to another, which must not be free already.
         * Only our exit frees them all at once. */
        consume(task->tid);
        task->is_parked = true;
        return;
    }
    /* One that is in a call is seen out of it, so that it is never interrupted twice there. */
    task->is_resting = task->number < 0 && !task->must_exec_again && !task->is_between_parts &&
                       resting_applies(task);
    ptrace(task->is_resting ? PTRACE_CONT : PTRACE_SYSCALL, task->tid, 0, signal);
}

static bool give(struct task *task, duty *due)
{
    if (due == NULL || is_letting_go || !workers_give(task, due))
        return false;
    voice_use(task->host->pid);
    consume(task->tid);
    return true;
}

void stops_resume(struct task *task)
{
    if (task->is_gone) {
        task_remove(task);
        return;
    }
    task_clear_legs(task);
    if (task->is_ending && calls_wind_up(task) && give(task, billing_settle))
        return;
    task->is_leaving |= task->is_ending;
    if (task->file_call == NULL || task->file_call->kind != CALL_COPY || is_letting_go ||
        task->is_leaving)
        task->part = 0;
    if (task->part != 0 && task->is_at_entry)
        mend_shorten_copy(task);
    go_on(task, 0);
}

/* Another tracer's call waits until we have let go of what it wants. */
static void make_way(struct task *task)
{
    const uint64_t request = task_argument(task, 1);
    struct task *const wanted = request == PTRACE_TRACEME ? task
                                : request == PTRACE_ATTACH || request == PTRACE_SEIZE
                                    ? task_find((pid_t)task_argument(task, 2))
                                    : NULL;

    if (wanted == NULL)
        return;
    task_give_up(wanted, "is wanted by another tracer", "do without that one");
    if (wanted != task) {
        task->awaits = wanted->tid;
        task_interrupt(wanted);
    }
}

static bool may_hide_process(const struct task *task)
{
    const long number = task->number;

    return number == SYS_setuid || number == SYS_setreuid || number == SYS_setresuid ||
           number == SYS_setgid || number == SYS_setregid || number == SYS_setresgid ||
           (number == SYS_prctl && task_argument(task, 1) == PR_SET_DUMPABLE);
}

static duty *begin_call(struct task *task, const struct __ptrace_syscall_info *info)
{
    const long number = (long)info->entry.nr;

    if (!task->is_restarting || number != task->number)
        task->entered_at = os_now();
    task->part = task->is_between_parts ? task->part : 0;
    task->is_restarting = task->is_between_parts = false;
    task->number = number;
    task->file_call = NULL;
    memcpy(task->arguments, info->entry.args, sizeof task->arguments);
    task->is_at_entry = info->arch & __AUDIT_ARCH_64BIT;
    if (!task->is_at_entry)
        task_give_up(task, "is a 32-bit program", "use a 64-bit build");
    else if (task->is_leaving)
        return NULL;
    else if (number == GREETING_CALL && (int)task_argument(task, 1) == GREETING_FD)
        return hear_greeting;
    else if (number == SYS_execve || number == SYS_execveat)
        return check_privilege;
    else if (may_hide_process(task))
        voice_keep(task->host->pid);
    else if (number == SYS_ptrace)
        make_way(task);
    else if (!task->host->is_resting && calls_begin(task))
        return billing_settle;
    return NULL;
}

static duty *end_call(struct task *task, long result)
{
    duty *due = NULL;

    if (task->must_exec_again) {
        mend_exec_again(task);
        task->is_leaving = true;
    } else if (may_hide_process(task)) {
        task_check_access(task);
        voice_keep(0);
    } else if (task->number >= 0) {
        if ((!task->host->is_resting || task->part != 0) && calls_end(task, result))
            due = billing_settle;
        /* Go catches every signal. */
        if (!task->is_between_parts && (!task->host->is_go || task->is_interrupted) &&
            mending_may_apply(task, result))
            mend(task, 0);
    }
    task->signals_before = task->host->signals;
    task->number = task->is_restarting ? task->number : -1;
    return due;
}

static duty *at_call(struct task *task)
{
    struct __ptrace_syscall_info info;

    task->host->stops++;
    if (ptrace(PTRACE_GET_SYSCALL_INFO, task->tid, sizeof info, &info) <= 0)
        return NULL;
    return info.op == PTRACE_SYSCALL_INFO_ENTRY ? begin_call(task, &info)
                                                : end_call(task, (long)info.exit.rval);
}

/* What is known of the process is void. Another thread than the first takes that one's ID. */
static duty *at_exec(struct task **task)
{
    const pid_t leader = (*task)->tid;
    unsigned long former = (unsigned long)leader;

    ptrace(PTRACE_GETEVENTMSG, leader, 0, &former);
    resting_wake((*task)->host);

    struct task *const caller = task_find((pid_t)former);
    const bool was_seen = caller != NULL && caller->number >= 0;
    const bool is_leaving = (*task)->is_leaving;

    if (caller != NULL && caller != *task)
        forget(caller);
    task_remove(*task);
    *task = task_for(leader);
    (*task)->is_leaving = is_leaving;
    return was_seen ? NULL : check_privilege;
}

static void at_exit(struct task *task)
{
    unsigned long status = 0;

    ptrace(PTRACE_GETEVENTMSG, task->tid, 0, &status);
    resting_wake(task->host);
    task->is_last = task->is_last || (!task->is_ending && --task->host->tasks == 0);
    task->is_ending = true;
    /* One that is killed waits for nothing. */
    if (task->duty != NULL || WIFSIGNALED((int)status)) {
        ptrace(PTRACE_DETACH, task->tid, 0, 0);
        forget(task);
        return;
    }
    task->is_leaving = false;
    stops_resume(task);
}

/* Linux wakes a process's first thread for its signals, and programs such as Python rely on that.
 * Another may take one while the first is stopped, so we send it back. Only SI_QUEUE can be sent in
 * the sender's name; the true code is put back as it arrives. Returns whether it has gone. */
static bool return_to_leader(const struct task *task, int signal)
{
    const struct task *const leader = task_find(task->host->pid);
    siginfo_t info;

    if (task->host->is_go || !(SIGNAL_BIT(signal) & FOR_PROCESSES) || leader == NULL ||
        leader->is_ending || ptrace(PTRACE_GETSIGINFO, task->tid, 0, &info) != 0)
        return false;
    if (info.si_code == SI_QUEUE && info.si_errno == RETURNED) {
        info.si_code = info.si_int;
        info.si_errno = info.si_int = 0;
        ptrace(PTRACE_SETSIGINFO, task->tid, 0, &info);
    }
    if (task == leader || (info.si_code != SI_USER && info.si_code != SI_KERNEL) ||
        !(procfs_signals(leader->tid).handled & SIGNAL_BIT(signal)))
        return false;
    info.si_int = info.si_code;
    info.si_code = SI_QUEUE;
    info.si_errno = RETURNED;
    return os_syscall(SYS_rt_tgsigqueueinfo, leader->tid, leader->tid, signal, (long)&info) == 0;
}

static void at_signal(struct task *task, int signal)
{
    task->host->signals++;
    if (signal == SIGINT || signal == SIGTERM) {
        workers_hurry();
        if (task->is_between_parts)
            mend_end_copy(task);
    }
    if (task->is_resting && !task->host->is_go)
        mend(task, signal);
    go_on(task, return_to_leader(task, signal) ? 0 : signal);
}

void stops_handle(const siginfo_t *report)
{
    const int signal = report->si_status & 0xff;
    const int event = report->si_status >> 8;

    if (report->si_code != CLD_TRAPPED) {
        consume(report->si_pid);
        if (task_find(report->si_pid) != NULL)
            forget(task_find(report->si_pid));
        return;
    }

    struct task *task = task_for(report->si_pid);
    duty *due = NULL;

    task->is_at_entry = false;
    task->host->epoch += task->is_resting || task->is_interrupted;
    if (event == PTRACE_EVENT_EXIT) {
        at_exit(task);
        return;
    }
    if (event == PTRACE_EVENT_CLONE && !task->host->is_go)
        resting_wake(task->host);
    if (signal == SYSCALL_STOP)
        due = at_call(task);
    else if (event == PTRACE_EVENT_EXEC)
        due = at_exec(&task);
    else if (task->is_interrupted)
        mend(task, event == 0 ? signal : 0);
    /* Any stop takes the place of the one that we asked for. */
    task->is_interrupted = false;
    if (event == 0 && signal != SYSCALL_STOP) {
        at_signal(task, signal);
    } else if (event == PTRACE_EVENT_STOP && signal != SIGTRAP && !task->is_leaving &&
               !is_letting_go) {
        ptrace(PTRACE_LISTEN, task->tid, 0, 0);
    } else if (task->awaits != 0) {
        consume(task->tid);
    } else if (give(task, due)) {
        return;
    } else if (signal == SYSCALL_STOP) {
        stops_resume(task);
    } else {
        go_on(task, 0);
    }
}

void stops_let_go(void)
{
    is_letting_go = true;
    workers_hurry();
    FOR_EACH_TASK (task) {
        if (task->duty == NULL)
            task_interrupt(task);
    }
}
