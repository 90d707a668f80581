/* Keeping a call's result as it would be with no tracer.
 *
 * To the call that it meets, our interrupt is a signal; so is one that the program ignores, which
 * the kernel no longer discards. Some calls then fail with EINTR, and some return short. The first
 * are started again, and the second go on from where they were cut.
 *
 * Each change is one step that leaves the thread able to finish alone, since the tracer may be
 * killed at any time. So a call goes on in a few instructions that we put in the unused end of the
 * process's vDSO, which add up its parts and restore its registers. The task is stopped for all of
 * these. On other processors than x86-64 they do nothing. */
#include "call/split.h"
#include "tracer/tracer.h"

#include <elf.h>
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <linux/major.h>
#include <poll.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <sys/user.h>

#if defined(__x86_64__)

typedef struct user_regs_struct registers;

enum {
    KERNEL_RESTART = 512,
    /* The kernel starts such a call again, unless a handler runs: then it gives EINTR. */
    RESTART_UNLESS_HANDLED = -514,
    RED_ZONE = 128,
    MOST_SEGMENTS = 128,
    STUB_SIZE = 40,
    SYSCALL_SIZE = 2,
};

/* rbx has the bytes that earlier parts moved. As in the kernel, an error after those is dropped. */
extern const long mending_stub[STUB_SIZE / sizeof(long)] __attribute__((visibility("hidden")));
__asm__(
    ".pushsection .rodata; .balign 8; mending_stub:"
    "syscall; test %rbx, %rbx; jz 2f; test %rax, %rax; jns 1f; xor %eax, %eax;"
    "1: add %rbx, %rax;"
    "2: pop %rbx; pop %rdi; pop %rsi; pop %rdx; pop %r10; pop %r8; pop %rcx; pop %rsp; jmp *%rcx;"
    ".org mending_stub + 40; .popsection");

struct frame {
    uint64_t saved[8];
    struct msghdr message;
    struct iovec segments[MOST_SEGMENTS];
};

enum timeout_form {
    NO_TIMEOUT,
    IN_MILLISECONDS,
    IN_TIMESPEC,
    OF_SOCKET,
};

enum data_form {
    NO_DATA,
    IN_BUFFER,
    IN_BATCH, /* of whole messages */
    IN_VECTOR,
    IN_MESSAGE,
};

/* The calls that a signal spoils even if no handler runs, beside reads and writes. Any other may
 * fail too, where a file system gives up a request for a signal, as FUSE and SMB do. */
static const struct fragile_call {
    long number;
    enum timeout_form timeout;
    unsigned place; /* of the time-out, or a socket's option for it */
    long at_timeout;
    enum data_form data;
    unsigned flags; /* their place */
} fragile_calls[] = {
    {SYS_recvfrom, OF_SOCKET, SO_RCVTIMEO, -EAGAIN, IN_BUFFER, 4},
    {SYS_sendto, OF_SOCKET, SO_SNDTIMEO, -EAGAIN, IN_BUFFER, 4},
    {SYS_recvmsg, OF_SOCKET, SO_RCVTIMEO, -EAGAIN, IN_MESSAGE, 3},
    {SYS_sendmsg, OF_SOCKET, SO_SNDTIMEO, -EAGAIN, IN_MESSAGE, 3},
    {SYS_recvmmsg, OF_SOCKET, SO_RCVTIMEO, -EAGAIN, IN_BATCH, 4},
    {SYS_sendmmsg, OF_SOCKET, SO_SNDTIMEO, -EAGAIN, IN_BATCH, 4},
    {SYS_sendfile, OF_SOCKET, SO_SNDTIMEO, -EAGAIN, NO_DATA, 0},
    {SYS_accept, OF_SOCKET, SO_RCVTIMEO, -EAGAIN, NO_DATA, 0},
    {SYS_accept4, OF_SOCKET, SO_RCVTIMEO, -EAGAIN, NO_DATA, 0},
    {SYS_connect, OF_SOCKET, SO_SNDTIMEO, -EINPROGRESS, NO_DATA, 0},
    {SYS_epoll_wait, IN_MILLISECONDS, 4, 0, NO_DATA, 0},
    {SYS_epoll_pwait, IN_MILLISECONDS, 4, 0, NO_DATA, 0},
    {SYS_epoll_pwait2, IN_TIMESPEC, 4, 0, NO_DATA, 0},
    {SYS_rt_sigtimedwait, IN_TIMESPEC, 3, -EAGAIN, NO_DATA, 0},
    {SYS_semtimedop, IN_TIMESPEC, 4, -EAGAIN, NO_DATA, 0},
    {SYS_io_getevents, IN_TIMESPEC, 5, 0, NO_DATA, 0},
    {SYS_semop, NO_TIMEOUT, 0, 0, NO_DATA, 0},
    {SYS_io_uring_enter, NO_TIMEOUT, 0, 0, NO_DATA, 0},
};

/* Its number is -1 if there is none. */
static struct fragile_call find_fragile(long number)
{
    const struct file_call *const call = file_call_find(number);

    if (call != NULL && call->kind <= CALL_WRITE)
        return (struct fragile_call){number,
                                     OF_SOCKET,
                                     call->kind == CALL_READ ? SO_RCVTIMEO : SO_SNDTIMEO,
                                     -EAGAIN,
                                     call->length != 0 ? IN_BUFFER : IN_VECTOR,
                                     0};
    for (size_t i = 0; i < ARRAY_LENGTH(fragile_calls); i++) {
        if (fragile_calls[i].number == number)
            return fragile_calls[i];
    }
    return (struct fragile_call){.number = -1};
}

/* Returns its address, or 0. The vDSO's section headers come last, and its last page is padded. */
static uint64_t install_stub(const struct task *task)
{
    const uint64_t base = procfs_auxiliary_value(task->tid, AT_SYSINFO_EHDR);
    Elf64_Ehdr header;

    if (procfs_copy(task->tid, base, &header, sizeof header) != sizeof header)
        return 0;

    const uint64_t end = header.e_shoff + (uint64_t)header.e_shnum * header.e_shentsize;
    const uint64_t stub = base + divide_up(end, PAGE) * PAGE - STUB_SIZE;

    for (size_t i = 0; i < ARRAY_LENGTH(mending_stub); i++) {
        if (stub < base + end ||
            ptrace(PTRACE_POKETEXT, task->tid, stub + i * sizeof(long), mending_stub[i]) != 0)
            return 0;
    }
    return stub;
}

/* Has the call return to the stub, with `size` bytes of the frame on the stack. */
static bool enter_stub(const struct task *task, registers *now, struct frame *frame, size_t size)
{
    const uint64_t stub = install_stub(task);

    if (stub == 0)
        return false;
    if (now->rip != stub + SYSCALL_SIZE) {
        memcpy(frame->saved,
               (uint64_t[]){now->rbx, now->rdi, now->rsi, now->rdx, now->r10, now->r8, now->rip,
                            now->rsp},
               sizeof frame->saved);
        now->rsp = (now->rsp - RED_ZONE - size) & ~UINT64_C(15);
        now->rip = stub + SYSCALL_SIZE;
        now->rbx = 0;
    } else if (procfs_copy(task->tid, now->rsp, frame->saved, sizeof frame->saved) == 0) {
        return false;
    }
    return procfs_put(task->tid, now->rsp, frame, size);
}

/* The thread is to return to the stub; now it makes the stub's call first. */
static bool go_on(const struct task *task, registers *now, long number, uint64_t moved)
{
    now->rbx += moved;
    now->rax = (uint64_t)number;
    now->orig_rax = UINT64_MAX;
    now->rip -= SYSCALL_SIZE;
    return ptrace(PTRACE_SETREGS, task->tid, 0, now) == 0;
}

static uint64_t timeout_of(const struct task *task, const struct fragile_call *call)
{
    struct timespec time = {0};
    struct timeval option = {0};

    if (call->timeout == IN_MILLISECONDS && (int)task_argument(task, call->place) >= 0)
        return (uint32_t)task_argument(task, call->place) * MILLISECOND;
    if (call->timeout == IN_TIMESPEC &&
        procfs_copy(task->tid, task_argument(task, call->place), &time, sizeof time) != 0)
        return min_u64((uint64_t)time.tv_sec, UINT32_MAX) * SECOND + (uint64_t)time.tv_nsec;
    if (call->timeout == OF_SOCKET) {
        const int fd = procfs_borrow(task->host->pid, (int)task_argument(task, 1));

        getsockopt(fd, SOL_SOCKET, (int)call->place, &option, &(socklen_t){sizeof option});
        os_close(fd);
    }
    return least_given(NEVER, min_u64((uint64_t)option.tv_sec, UINT32_MAX) * SECOND +
                                  (uint64_t)option.tv_usec * MICROSECOND);
}

static mode_t first_file_type(struct task *task)
{
    const struct open_file *const file = file_find(task, task_argument(task, 1));

    return file != NULL ? file->type : 0;
}

/* `signals` are those due to the task. One that woke it may have been taken by another thread,
 * which then stops: either we have seen that, or it is stopped still. */
static bool was_signalled(const struct task *task, uint64_t signals)
{
    bool is_so =
        signals != 0 || task->is_interrupted || task->signals_before != task->host->signals;
    siginfo_t info;

    FOR_EACH_TASK (other)
        is_so = is_so ||
                (other->host == task->host &&
                 ptrace(PTRACE_GETSIGINFO, other->tid, 0, &info) == 0 && info.si_signo != SIGTRAP);
    return is_so;
}

/* Its time-out begins anew, so we see that signals cannot put that off for ever. */
static void restart(struct task *task, registers *now, struct fragile_call call, uint64_t signals)
{
    if (call.number < 0 || (call.timeout == OF_SOCKET && !S_ISSOCK(first_file_type(task)))) {
        if (task->number == SYS_close || !was_signalled(task, signals))
            return;
        call.timeout = NO_TIMEOUT;
    }
    task->is_restarting = os_now() - task->entered_at < timeout_of(task, &call);
    now->rax = (uint64_t)(task->is_restarting ? RESTART_UNLESS_HANDLED : call.at_timeout);
    /* The kernel acts on that value only if it has a signal to look for, and another thread may
     * have taken ours. */
    if (task->is_restarting)
        ptrace(PTRACE_INTERRUPT, task->tid, 0, 0);
    ptrace(PTRACE_SETREGS, task->tid, 0, now);
}

static bool blocks(const struct task *task, const struct open_file *file)
{
    return !(procfs_fd_field(task->tid, file->fd, "flags:", 8) & O_NONBLOCK);
}

/* Whether this call waits for all of its bytes. A device that deals in records does not. */
static bool is_meant_whole(struct task *task, const struct fragile_call *call, uint64_t moved)
{
    const struct open_file *const file = file_find(task, task_argument(task, 1));
    const uint64_t flags = call->flags != 0 ? task_argument(task, call->flags) : 0;
    const unsigned driver = file != NULL && S_ISCHR(file->type) ? major(file->device) : 0;
    const uint64_t most = call->number == SYS_sendmmsg ? MAX_SEGMENTS : MAX_TRANSFER;
    struct statx status;

    if (file == NULL ||
        (call->data < IN_VECTOR && moved >= min_u64(task_argument(task, 3), most)) ||
        (flags & (MSG_DONTWAIT | MSG_PEEK | MSG_WAITFORONE)))
        return false;
    /* What is like /proc/kmsg has no size, and would block. */
    if (S_ISREG(file->type))
        return major(file->device) == 0 &&
               (call->place == SO_SNDTIMEO ||
                (file_look(task->tid, file->fd, &status) != 0 && status.stx_size != 0));
    /* From /dev/zero to /dev/urandom. */
    if (driver == MEM_MAJOR)
        return minor(file->device) >= 5 && minor(file->device) <= 9;
    return (call->place == SO_SNDTIMEO || (flags & MSG_WAITALL) || call->data == IN_BATCH) &&
           (S_ISSOCK(file->type) || S_ISFIFO(file->type) || driver == TTY_MAJOR ||
            driver == TTYAUX_MAJOR || driver - UNIX98_PTY_SLAVE_MAJOR < UNIX98_PTY_MAJOR_COUNT) &&
           blocks(task, file);
}

static int socket_option(int fd, int name)
{
    int value = 0;

    getsockopt(fd, SOL_SOCKET, name, &value, &(socklen_t){sizeof value});
    return value;
}

/* Older kernels keep a signal that cut a recvmmsg as the socket's error. To look is to take it, so
 * we do not where a child's end may have given both the signal and a true error. */
static bool clear_signal_error(const struct task *task, int fd, bool has_hung_up)
{
    const bool may_be = task->number == SYS_recvmmsg && (task->is_interrupted || !has_hung_up);
    const int error = may_be ? socket_option(fd, SO_ERROR) : 0;

    return error == EINTR || error == KERNEL_RESTART;
}

/* A socket also returns short at its time-out, at urgent data, and at an error or a shutdown. A
 * further part would take that error from the program's next call, or raise SIGPIPE. On a stream, a
 * batch may have ended within a message. recvmmsg writes back what is left of its own time-out. */
static bool socket_could_go_on(const struct task *task, const struct fragile_call *call)
{
    const int fd = procfs_borrow(task->host->pid, (int)task_argument(task, 1));
    const int type = socket_option(fd, SO_TYPE);
    const struct fragile_call own_time = {.timeout = IN_TIMESPEC, .place = 5};
    struct pollfd state = {fd, POLLPRI, 0};
    const bool is_sound =
        type != 0 && poll(&state, 1, 0) >= 0 && !(state.revents & POLLPRI) &&
        (!(state.revents & POLLERR) || clear_signal_error(task, fd, state.revents & POLLHUP)) &&
        (type == SOCK_STREAM) != (call->data == IN_BATCH) &&
        (call->place == SO_RCVTIMEO || type != SOCK_STREAM ||
         send(fd, "", 0, MSG_DONTWAIT | MSG_NOSIGNAL) == 0);

    os_close(fd);
    return is_sound && os_now() - task->entered_at + TICK < timeout_of(task, call) &&
           (task->number != SYS_recvmmsg || timeout_of(task, &own_time) != 0);
}

/* Leaves in the frame what remains of a vector, and returns how many segments that is. */
static size_t read_rest(const struct task *task, struct frame *frame, uint64_t address,
                        size_t count, uint64_t moved)
{
    struct iovec all[MAX_SEGMENTS];
    size_t first = 0;

    count = procfs_copy(task->tid, address, all, min_u64(count, MAX_SEGMENTS) * sizeof *all) /
            sizeof *all;
    for (; first < count && moved >= all[first].iov_len; first++)
        moved -= all[first].iov_len;
    if (first == count || count - first > MOST_SEGMENTS)
        return 0;
    all[first] = (struct iovec){(char *)all[first].iov_base + moved, all[first].iov_len - moved};
    memcpy(frame->segments, &all[first], (count - first) * sizeof *all);
    return count - first;
}

static void continue_transfer(struct task *task, registers *now, const struct fragile_call *fragile,
                              uint64_t signals)
{
    const enum data_form data = fragile->data;
    const struct file_call *const call = file_call_find(task->number);
    const uint64_t moved = now->rax;
    struct frame frame = {.message = {.msg_iovlen = now->rdx}};
    uint64_t vector = now->rsi;
    size_t count = 0;

    if (data == IN_MESSAGE &&
        procfs_copy(task->tid, now->rsi, &frame.message, sizeof frame.message) != 0)
        vector = (uintptr_t)frame.message.msg_iov;
    /* Descriptors are sent with the first part. Those that came with a later one would be lost. */
    if ((task->number == SYS_recvmsg && frame.message.msg_control != NULL) ||
        (data >= IN_VECTOR &&
         (count = read_rest(task, &frame, vector, frame.message.msg_iovlen, moved)) == 0) ||
        !was_signalled(task, signals) ||
        (S_ISSOCK(first_file_type(task)) && !socket_could_go_on(task, fragile)))
        return;
    if (!enter_stub(task, now, &frame,
                    count == 0 ? sizeof frame.saved
                               : offsetof(struct frame, segments) + count * sizeof *frame.segments))
        return;
    vector = now->rsp + offsetof(struct frame, segments);
    frame.message = (struct msghdr){.msg_iovlen = count};
    memcpy(&frame.message.msg_iov, &vector, sizeof vector);
    if (data == IN_MESSAGE) {
        now->rsi = now->rsp + offsetof(struct frame, message);
        procfs_put(task->tid, now->rsi, &frame.message, sizeof frame.message);
    } else {
        const uint64_t unit = data == IN_BATCH ? sizeof(struct mmsghdr) : 1;

        now->rsi = data == IN_VECTOR ? vector : now->rsi + moved * unit;
        now->rdx = data == IN_VECTOR ? count : now->rdx - moved;
        now->r10 += call != NULL && call->offset != 0 && (long)now->r10 >= 0 ? moved : 0;
    }
    go_on(task, now, task->number, moved);
}

/* Of what is asked of a call that is neither a read nor a write. */
static unsigned long long *count_of(const struct task *task, registers *now)
{
    return task->number == SYS_sendfile                                        ? &now->r10
           : task->number == SYS_splice || task->number == SYS_copy_file_range ? &now->r8
                                                                               : &now->rsi;
}

static bool is_copy_meant_whole(struct task *task, uint64_t moved)
{
    const struct file_call *const call = file_call_find(task->number);
    const struct open_file *const from = file_find(task, task_argument(task, call->fd));
    const struct open_file *const to = file_find(task, task_argument(task, call->target));

    return moved < min_u64(task_argument(task, call->length), MAX_TRANSFER) &&
           file_is_scheduled(from) && to != NULL &&
           (!to->passes || (S_ISSOCK(to->type) && blocks(task, to)));
}

bool mending_may_apply(struct task *task, long result)
{
    if (result <= 0)
        return result == -EINTR;
    if (task->number == SYS_getrandom)
        return (uint64_t)result < min_u64(task_argument(task, 2), MAX_TRANSFER);
    if (task->number == SYS_io_getevents)
        return (uint64_t)result < task_argument(task, 2);
    if (task->number == SYS_io_uring_enter)
        return (uint32_t)result == (uint32_t)task_argument(task, 2) &&
               (task_argument(task, 4) & IORING_ENTER_GETEVENTS);
    if (task->number == SYS_sendfile || task->number == SYS_copy_file_range)
        return is_copy_meant_whole(task, (uint64_t)result);

    const struct fragile_call call = find_fragile(task->number);

    return call.data != NO_DATA && is_meant_whole(task, &call, (uint64_t)result);
}

void mend(struct task *task, int signal)
{
    registers now;
    struct frame frame;

    if (ptrace(PTRACE_GETREGS, task->tid, 0, &now) != 0 || (long)now.orig_rax < 0)
        return;
    if (task->number != (long)now.orig_rax)
        task->entered_at = os_now();
    task->number = (long)now.orig_rax;
    memcpy(task->arguments, (uint64_t[]){now.rdi, now.rsi, now.rdx, now.r10, now.r8, now.r9},
           sizeof task->arguments);

    const uint64_t moved = now.rax;
    const struct fragile_call call = find_fragile(task->number);

    if (!mending_may_apply(task, (long)moved))
        return;

    const struct signal_sets sets = procfs_signals(task->tid);
    const uint64_t signals = sets.due | (signal != 0 ? SIGNAL_BIT(signal) : 0);

    /* The program is to see what its own handler does to a call. */
    if ((signals & sets.caught) != 0)
        return;
    if ((long)moved == -EINTR) {
        restart(task, &now, call, signals);
    } else if (call.data != NO_DATA) {
        continue_transfer(task, &now, &call, signals);
    } else if (was_signalled(task, signals) && enter_stub(task, &now, &frame, sizeof frame.saved)) {
        if (task->number == SYS_io_getevents) {
            now.rdx -= moved;
            now.r10 += moved * sizeof(struct io_event);
        }
        now.rdi += task->number == SYS_getrandom ? moved : 0;
        *count_of(task, &now) -= moved;
        go_on(task, &now, task->number, moved);
    }
}

void mend_shorten_copy(struct task *task)
{
    registers now;
    struct frame frame;

    if (ptrace(PTRACE_GETREGS, task->tid, 0, &now) == 0 &&
        enter_stub(task, &now, &frame, sizeof frame.saved)) {
        unsigned long long *const length = count_of(task, &now);

        task->remainder = min_u64(*length, MAX_TRANSFER - now.rbx);
        task->part = *length = min_u64(task->part, task->remainder);
        task->remainder -= task->part;
        if (ptrace(PTRACE_SETREGS, task->tid, 0, &now) == 0)
            return;
    }
    task->part = 0;
}

void mend_continue_copy(struct task *task, long result)
{
    registers now;

    if (task->remainder == 0 || ptrace(PTRACE_GETREGS, task->tid, 0, &now) != 0)
        return;
    /* One that is not whole may be started again by the kernel, or be mended. */
    *count_of(task, &now) = task->remainder + (result == (long)task->part ? 0 : task->part);
    if (result == (long)task->part)
        task->is_between_parts = go_on(task, &now, task->number, task->part);
    else
        ptrace(PTRACE_SETREGS, task->tid, 0, &now);
}

void mend_end_copy(struct task *task)
{
    registers now;

    if (ptrace(PTRACE_GETREGS, task->tid, 0, &now) == 0 && now.rip == install_stub(task)) {
        now.rip += SYSCALL_SIZE;
        now.rax = 0;
        ptrace(PTRACE_SETREGS, task->tid, 0, &now);
    }
}

void mend_exec_again(struct task *task)
{
    registers now;
    struct frame frame;
    uint64_t count;

    if (ptrace(PTRACE_GETREGS, task->tid, 0, &now) != 0 ||
        procfs_copy(task->tid, now.rsp, &count, sizeof count) == 0)
        return;

    const uint64_t arguments = now.rsp + sizeof count;

    if (!enter_stub(task, &now, &frame, sizeof frame.saved))
        return;
    now.rdi = procfs_auxiliary_value(task->tid, AT_EXECFN);
    now.rsi = arguments;
    now.rdx = arguments + (count + 1) * sizeof count;
    go_on(task, &now, SYS_execve, 0);
}

#endif
