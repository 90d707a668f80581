/* Taking threads. Each then stops once, at which tracer/mending.c makes good what that did. */
#include "job/door.h"
#include "os/log.h"
#include "os/tracing.h"
#include "tracer/tracer.h"

#include <sys/ptrace.h>
#include <unistd.h>

static int seize(pid_t tid)
{
    const long options = PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACECLONE | PTRACE_O_TRACEFORK |
                         PTRACE_O_TRACEVFORK | PTRACE_O_TRACEEXEC | PTRACE_O_TRACEEXIT;

    if (tracing_obstacle() != 0)
        return tracing_obstacle();
    if (ptrace(PTRACE_SEIZE, tid, 0, options) != 0) {
        const int error = errno;

        /* It may have been born to a thread that we have just taken. */
        return procfs_status(tid, "TracerPid:", 10) == (uint64_t)process.pid ? 0 : error;
    }
    task_for(tid)->is_interrupted = true;
    return 0;
}

static int seize_threads(pid_t pid)
{
    int *const threads = procfs_numbers(procfs_path(pid, "task", -1).text);
    int error = threads[0] < 0 ? (kill(pid, 0) == 0 ? ENOENT : ESRCH) : 0;
    struct program program;

    if (!CAN_MEND && procfs_inspect(pid, &program) && program.kind != PROGRAM_GO)
        error = ENOTSUP;
    for (size_t i = 0; error == 0 && threads[i] >= 0; i++) {
        if (task_find(threads[i]) != NULL ||
            procfs_is_kernel_thread(procfs_thread_path(threads[i], "stat")))
            continue;
        if ((error = seize(threads[i])) != 0 && procfs_obstacle(threads[i]) == ENOENT)
            error = 0;
    }
    /* Only once all are taken: a signal for a thread that is stopped goes to another. */
    for (size_t i = 0; threads[i] >= 0; i++) {
        if (task_find(threads[i]) != NULL)
            task_interrupt(task_find(threads[i]));
    }
    free(threads);
    return error;
}

static bool refuse(pid_t pid, int error)
{
    struct text why = TEXT_OF_SIZE(256);

    if (error != 0)
        tracing_explain(&why, pid, error);
    else
        text_add(&why, "it has ended, or is a thread of the kernel's");
    log_set_level(LOG_WARN);
    log_line(LOG_WARN, "cannot hold process %d: %s", pid, why.data);
    return false;
}

bool attach_to_all(const pid_t *pids, size_t count)
{
    pid_t *const taken = allocate(count * sizeof *taken);
    size_t roots = 0;
    bool has_all = true;

    for (size_t i = 0; i < count; i++) {
        const pid_t pid =
            (pid_t)least_given(procfs_status(pids[i], "Tgid:", 10), (uint64_t)pids[i]);
        const int error = seize_threads(pid);
        struct host *host;

        HASH_FIND_INT(hosts, &pid, host);
        if (error != 0 || host == NULL)
            has_all = refuse(pids[i], error);
        else
            taken[roots++] = pid;
    }
    /* A thread that is still free may start another, so we look until we find no more. */
    for (unsigned known = 0, passes = 0; HASH_COUNT(tasks) != known; passes++) {
        known = HASH_COUNT(tasks);
        FOR_EACH_NUMBER (pid, procfs_family(taken, roots)) {
            const bool is_ours =
                pid == process.pid || pid == getppid() || pid == process.ledger->command;
            const int error = is_ours ? 0 : seize_threads(pid);

            if (passes == 0 && error != 0 && error != ESRCH)
                refuse(pid, error);
        }
    }
    free(taken);
    return has_all;
}

static bool has_pass(pid_t id, uint64_t request)
{
    struct pass pass;

    return procfs_copy(id, door_address_of(request), &pass, sizeof pass) == sizeof pass &&
           pass.job == process.ledger->job && pass.request == request;
}

void attach_answer_door(void)
{
    const uint64_t request = process.ledger->door.request;
    pid_t tid = door_thread_of(request);

    if (request == 0)
        return;
    if (tracing_obstacle() == 0 && !has_pass(tid, request)) {
        tid = 0;
        FOR_EACH_NUMBER (pid, procfs_numbers("/proc"))
            tid = tid == 0 && has_pass(pid, request)
                      ? procfs_find_thread(pid, door_thread_of(request))
                      : tid;
    }

    const int error = tid != 0 ? seize(tid) : EPERM;

    if (error == 0 && task_find(tid) != NULL && task_find(tid)->is_interrupted)
        task_interrupt(task_find(tid));
    door_answer(&process.ledger->door, request, error);
}
