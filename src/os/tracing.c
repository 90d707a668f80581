#include "os/tracing.h"

#include "os/filter_probe.h"

#include <errno.h>
#include <string.h>

static unsigned tracing_scope(void)
{
    char level[8] = "";

    os_read_system_file("/proc/sys/kernel/yama/ptrace_scope", level, sizeof level);
    return (unsigned)text_read_number(level);
}

void tracing_explain(struct text *text, pid_t pid, int error)
{
    char status[1024] = "";
    char path[32];

    TEXT_JOIN(path, "/proc/", pid != 0 ? figure_of_number((uint64_t)pid).text : "thread-self",
              "/status");
    os_read_system_file(path, status, sizeof status);
    if (error == ESRCH)
        text_add(text, "there is no such process");
    else if (error == ENOENT)
        text_add(text, "tracing needs /proc; mount it");
    else if (error == ENOTSUP)
        text_add(text,
                 "tracing needs Linux 5.6 and a 64-bit program, and x86-64 unless that is in Go");
    else if (error == ETIMEDOUT)
        text_add(text, "the job has no process to trace it; let rwsched-monitor and its child run");
    else if (text_read_field(status, "TracerPid:") != 0)
        text_printf(text, "process %d traces it already; end that one",
                    (int)text_read_field(status, "TracerPid:"));
    else if (error == ENOSYS || !filter_allows_ptrace())
        text_add(text, "a seccomp filter forbids tracing; allow ptrace, process_vm_readv, "
                       "process_vm_writev and pidfd_getfd, as SystemCallFilter=@debug @ipc does");
    else if (tracing_scope() == 3)
        text_add(text, "Yama forbids tracing; boot with kernel.yama.ptrace_scope below 3");
    else if (pid != 0 && os_user() != 0 && text_read_field(status, "Uid:") != os_user())
        text_add(text, "it is another user's; run rwsched as root");
    else if (tracing_scope() > (pid == 0 ? 1U : 0U) && os_user() != 0)
        text_printf(
            text,
            "Yama forbids tracing; run rwsched as root, or set kernel.yama.ptrace_scope to %d",
            pid == 0);
    else
        text_add(text, "tracing it is not permitted; give rwsched CAP_SYS_PTRACE");
}

int tracing_obstacle(void)
{
    static int known = -1;
    char status[256] = "";

    if (known >= 0)
        return known;
    os_read_system_file("/proc/self/status", status, sizeof status);
    /* /proc may be another PID namespace's. */
    known = !filter_allows_ptrace()                                  ? ENOSYS
            : text_read_field(status, "Tgid:") != (uint64_t)os_pid() ? ENOENT
            : os_syscall(SYS_pidfd_getfd, -1) != -EBADF              ? ENOTSUP
                                                                     : 0;
    return known;
}
