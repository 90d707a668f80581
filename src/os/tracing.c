#include "os/tracing.h"

#include "os/filter_probe.h"

#include <errno.h>

void tracing_explain(struct text *text, pid_t pid, int error)
{
    char status[32];

    TEXT_JOIN(status, "/proc/", pid != 0 ? figure_of_number((uint64_t)pid).text : "thread-self",
              "/status");

    const uint64_t tracer = os_read_field(status, "TracerPid:");
    const uint64_t scope = os_read_field("/proc/sys/kernel/yama/ptrace_scope", "");
    if (error == ESRCH)
        text_add(text, "there is no such process");
    else if (error == ENOENT)
        text_add(text, "tracing needs /proc; mount it");
    else if (error == ENOTSUP)
        text_add(text,
                 "tracing needs Linux 5.6 and a 64-bit program, and x86-64 unless that is in Go");
    else if (error == ETIMEDOUT)
        text_add(text, "the job has no process to trace it; let rwsched-monitor and its child run");
    else if (tracer != 0)
        text_printf(text, "process %d traces it already; end that one", (int)tracer);
    else if (error == ENOSYS || !filter_allows_ptrace())
        text_add(text, "a seccomp filter forbids tracing; allow ptrace, process_vm_readv, "
                       "process_vm_writev and pidfd_getfd, as SystemCallFilter=@debug @ipc does");
    else if (scope == 3)
        text_add(text, "Yama forbids tracing; boot with kernel.yama.ptrace_scope below 3");
    else if (pid != 0 && os_user() != 0 && os_read_field(status, "Uid:") != os_user())
        text_add(text, "it is another user's; run rwsched as root");
    else if (scope > (pid == 0 ? 1U : 0U) && os_user() != 0)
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
    /* /proc may be another PID namespace's. */
    if (known < 0)
        known = !filter_allows_ptrace()                                             ? ENOSYS
                : os_read_field("/proc/self/status", "Tgid:") != (uint64_t)os_pid() ? ENOENT
                : os_syscall(SYS_pidfd_getfd, -1) != -EBADF                         ? ENOTSUP
                                                                                    : 0;
    return known;
}
