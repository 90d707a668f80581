#include "supervisor/tracer.h"

#include "os/file_calls.h"
#include "os/log.h"
#include "os/system.h"
#include "supervisor/procfs.h"
#include "supervisor/traps.h"

#include <limits.h>
#include <poll.h>
#include <sys/ptrace.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

static struct board *shared;
static int children_fd;

#if defined(__x86_64__)

enum {
    CAN_RESTART = true,
    /* The kernel's own codes: restart if the handler allows it, and restart in any case. */
    RESTART_IF_ALLOWED = -512,
    RESTART_ALWAYS = -513,
};

static bool is_ready(pid_t thread, uint64_t theirs, short event)
{
    const int owner = (int)os_syscall(SYS_pidfd_open, (long)procfs_status(thread, "\nTgid:", 10));
    const int fd = (int)os_syscall(SYS_pidfd_getfd, owner, (int)theirs);
    const bool result = fd >= 0 && ((fcntl(fd, F_GETFL) & O_NONBLOCK) ||
                                    poll(&(struct pollfd){fd, event, 0}, 1, 0) > 0);

    if (fd >= 0)
        close(fd);
    if (owner >= 0)
        close(owner);
    return result;
}

/* A copy of a file is never taken, since closing that could flush it. */
static bool would_not_block(pid_t thread, uint64_t fd, short event)
{
    struct statx status;

    return (int)fd < 0 ||
           statx(AT_FDCWD, procfs_path(thread, "fd/", (int)fd).text, AT_STATX_DONT_SYNC, STATX_TYPE,
                 &status) != 0 ||
           S_ISREG(status.stx_mode) || S_ISBLK(status.stx_mode) || is_ready(thread, fd, event);
}

static void restart_trapped_call(pid_t thread)
{
    struct user_regs_struct registers;

    if (ptrace(PTRACE_GETREGS, thread, NULL, &registers) != 0 ||
        (long)registers.rax != RESTART_IF_ALLOWED || !traps_include((long)registers.orig_rax))
        return;

    const uint64_t arguments[] = {0, registers.rdi, registers.rsi, registers.rdx};
    const struct file_call *const call = file_call_find((long)registers.orig_rax);

    if (call != NULL && call->kind <= CALL_COPY &&
        (!would_not_block(thread, arguments[call->fd],
                          call->kind == CALL_WRITE ? POLLOUT : POLLIN) ||
         (call->kind == CALL_COPY && !would_not_block(thread, arguments[call->target], POLLOUT))))
        return;
    registers.rax = (unsigned long)RESTART_ALWAYS;
    ptrace(PTRACE_SETREGS, thread, NULL, &registers);
}

#else

/* Other kernels have decided about the call before a tracer hears of the signal. */
enum {
    CAN_RESTART = false,
};

static void restart_trapped_call(pid_t thread)
{
    (void)thread;
}

#endif

static void seize_thread(const char *name, void *seized)
{
    *(size_t *)seized +=
        os_syscall(SYS_ptrace, PTRACE_SEIZE, (long)text_read_number(name), 0,
                   PTRACE_O_TRACECLONE | PTRACE_O_TRACEFORK | PTRACE_O_TRACEVFORK) == 0;
}

static void remember(pid_t old, pid_t new)
{
    for (size_t i = 0; i < MAX_TRACED; i++) {
        if (shared->traced[i] == old) {
            shared->traced[i] = new;
            return;
        }
    }
}

static bool seize(pid_t process_id)
{
    /* One that is not seized yet may start another meanwhile. */
    for (size_t seized = CAN_RESTART; seized != 0;) {
        seized = 0;
        os_list_directory(procfs_path(process_id, "task", -1).text, seize_thread, &seized);
    }
    return procfs_status(process_id, "\nTracerPid:", 10) == (uint64_t)getpid();
}

int tracer_start(struct board *board)
{
    sigset_t children;

    shared = board;
    (void)signal(SIGCHLD, SIG_DFL);
    sigemptyset(&children);
    sigaddset(&children, SIGCHLD);
    children_fd = signalfd(-1, &children, SFD_NONBLOCK);
    /* Without it, a tracee would stay stopped. */
    for (size_t i = 0; i < MAX_TRACED && children_fd >= 0; i++) {
        if (board->traced[i] != 0 && !seize(board->traced[i]))
            board->traced[i] = 0;
    }
    return children_fd;
}

static void resume(pid_t thread, int status)
{
    const int number = status & UINT8_MAX;
    const int event = status >> CHAR_BIT;

    if (event == 0)
        restart_trapped_call(thread);
    /* A stop by job control must last until the process is continued. */
    os_syscall(SYS_ptrace,
               event == PTRACE_EVENT_STOP && number != SIGTRAP ? PTRACE_LISTEN : PTRACE_CONT,
               thread, 0, event == 0 ? number : 0);
}

void tracer_attend(void)
{
    struct signalfd_siginfo notice;

    while (read(children_fd, &notice, sizeof notice) > 0) {
    }
    for (;;) {
        siginfo_t info = {0};

        /* A stop that is not collected keeps its signal, should we be killed now. */
        if (waitid(P_ALL, 0, &info, WEXITED | WNOHANG | WNOWAIT | (int)__WALL) != 0 ||
            info.si_pid == 0)
            return;
        if (info.si_code == CLD_TRAPPED) {
            resume(info.si_pid, info.si_status);
        } else {
            remember(info.si_pid, 0);
            waitid(P_PID, (id_t)info.si_pid, &info, WEXITED | WNOHANG | (int)__WALL);
        }
    }
}

bool tracer_serve_request(void)
{
    pid_t process_id;

    if (recv(PARTNER_FD, &process_id, sizeof process_id, 0) != sizeof process_id)
        return false;

    const bool is_traced = children_fd >= 0 && seize(process_id);

    remember(process_id, 0);
    if (is_traced)
        remember(0, process_id);
    send(PARTNER_FD, &is_traced, sizeof is_traced, MSG_NOSIGNAL);
    return true;
}

bool tracer_is_needed_for(const struct seccomp_notif *trap)
{
    /* These come from what the thread itself does, and so never during a call. */
    static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE,  SIGILL,
                                 SIGTRAP, SIGSYS, SIGPIPE, SIGXFSZ};
    struct {
        uint64_t handler;
        uint64_t flags;
    } action;

    for (size_t i = 0; i < ARRAY_LENGTH(faults); i++) {
        if ((int)trap->data.args[0] == faults[i])
            return false;
    }
    return procfs_copy((pid_t)trap->pid, trap->data.args[1], &action, sizeof action) !=
               sizeof action ||
           (action.handler > (uintptr_t)SIG_IGN && !(action.flags & SA_RESTART));
}

void tracer_request(pid_t process_id)
{
    bool is_traced = true;

    if (send(PARTNER_FD, &process_id, sizeof process_id, MSG_NOSIGNAL) > 0)
        recv(PARTNER_FD, &is_traced, sizeof is_traced, 0);
    if (!is_traced && procfs_status(process_id, "\nTgid:", 10) != 0)
        WARN_ONCE("cannot trace process %d, so a signal may fail one of its file calls with EINTR; "
                  "if it cannot bear that, use --supervise=never",
                  (int)process_id);
}
