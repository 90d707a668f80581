#include "tracer/programs.h"

#include "job/heritage.h"
#include "os/log.h"
#include "os/program.h"
#include "process/process.h"
#include "tracer/billing.h"

#include <sys/ptrace.h>
#include <unistd.h>

void programs_give_up(struct task *task, const char *what, const char *way)
{
    char name[16];

    procfs_read_name(task->host->pid, name);
    if (task->tid == task->host->pid)
        log_line(LOG_WARN, "%s %s, so its I/O is not scheduled; %s", name, what, way);
    ledger_note(process.ledger, ESCAPE_UNTRACED);
    task->is_leaving = true;
}

static bool is_same_file(const char *one, const char *other)
{
    return max_u64(os_path_identity(one), 1) == os_path_identity(other);
}

/* Otherwise the library would schedule it on its own, with the whole of any limit. */
static bool can_join(const struct task *task)
{
    char path[PATH_MAX + 32];

    TEXT_JOIN(path, procfs_path(task->tid, "root", -1).text, process.domain_path);
    return procfs_status(task->tid, "Uid:", 10) == getuid() &&
           is_same_file(path, process.domain_path);
}

void programs_answer_offer(struct task *task)
{
    char **const environment = task->host->environment;
    const char *const job = heritage_find(environment, JOB_VARIABLE);
    const char *const mode = heritage_find(environment, SUPERVISE_VARIABLE);

    /* Beside a process that we attached to, the library follows other rules than ours. */
    if (process.ledger->is_attached)
        return;
    if (is_same_file(procfs_path(task->tid, "exe", -1).text, "/proc/self/exe") ||
        (job != NULL && text_read_number(job) != process.ledger->job) ||
        (job != NULL && !task->host->is_go && (mode == NULL || strcmp(mode, "always") != 0) &&
         can_join(task)))
        task->is_leaving = true;
    else
        task->is_answered = true;
}

static bool gains_privilege(const char *path)
{
    struct program program;

    if (!program_inspect(path, &program) || !program.gains_privilege)
        return false;
    log_line(LOG_WARN,
             "%.200s %s, so its I/O is not scheduled; start rwsched with that privilege, as in "
             "'sudo rwsched ...'",
             basename(program.path), program.privilege);
    ledger_note(process.ledger, ESCAPE_PRIVILEGED);
    return true;
}

void programs_before_exec(struct task *task)
{
    const bool has_directory = task->number == SYS_execveat;
    char path[PATH_MAX];

    billing_path(task, has_directory ? (int)task_argument(task, 1) : AT_FDCWD,
                 task_argument(task, has_directory ? 2 : 1), path);
    task->is_leaving |= gains_privilege(path);
}

void programs_after_exec(struct task *task)
{
    task->must_exec_again = gains_privilege(procfs_path(task->tid, "exe", -1).text);
}
