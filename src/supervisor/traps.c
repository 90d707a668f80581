#include "supervisor/traps.h"

#include "os/file_calls.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Besides those of os/file_calls.h. */
static const long other_calls[] = {
#ifdef SYS_dup2
    SYS_dup2,
#endif
    SYS_dup3,       SYS_close,     SYS_execve,         SYS_execveat,       SYS_exit,
    SYS_exit_group, SYS_io_submit, SYS_io_uring_setup, SYS_io_uring_enter, SYS_rt_sigaction,
};

/* A look-up by name is frequent and mostly cached. What it read is charged at the next trap. */
static bool is_worth_trapping(const struct file_call *call)
{
    return call->kind != CALL_LOOK_UP || call->path == 0;
}

bool traps_include(long number)
{
    const struct file_call *const call = file_call_find(number);

    for (size_t i = 0; i < ARRAY_LENGTH(other_calls); i++) {
        if (other_calls[i] == number)
            return true;
    }
    return call != NULL && is_worth_trapping(call);
}

void traps_let_go(int listener, const struct seccomp_notif *trap)
{
    ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND,
          &(struct seccomp_notif_resp){.id = trap->id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE});
}

void traps_answer(int listener, const struct seccomp_notif *trap, long result)
{
    ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND,
          &(struct seccomp_notif_resp){.id = trap->id,
                                       .val = result > 0 ? result : 0,
                                       .error = result < 0 ? (int)result : 0});
}

#ifdef HAVE_LIBSECCOMP

#include <seccomp.h>

enum {
    /* Once we have a call, only a fatal signal ends its wait. From Linux 5.19, and newer than the
     * flags that libseccomp 2.5 can pass. */
    WAIT_KILLABLE = 1 << 5,
};

static bool add_trap(scmp_filter_ctx filter, long number)
{
    /* With 0 for their second argument, these only ask or wait. */
    if (number == SYS_io_uring_enter || number == SYS_rt_sigaction)
        return seccomp_rule_add(filter, SCMP_ACT_NOTIFY, (int)number, 1,
                                SCMP_A1(SCMP_CMP_NE, 0, 0)) == 0;
    if (number == SYS_fadvise64)
        return seccomp_rule_add(filter, SCMP_ACT_NOTIFY, (int)number, 1,
                                SCMP_A3(SCMP_CMP_MASKED_EQ, UINT32_MAX, POSIX_FADV_WILLNEED)) == 0;
    return seccomp_rule_add(filter, SCMP_ACT_NOTIFY, (int)number, 0) == 0;
}

/* Returns its length in instructions, or 0. */
static size_t compile(struct sock_filter program[BPF_MAXINSNS])
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    const int file = memfd_create("filter", MFD_CLOEXEC);
    bool is_well = filter != NULL && file >= 0 &&
                   seccomp_attr_set(filter, SCMP_FLTATR_ACT_BADARCH, SCMP_ACT_ALLOW) == 0;

    for (size_t i = 0; is_well && i < file_call_count; i++)
        is_well = !is_worth_trapping(&file_calls[i]) || add_trap(filter, file_calls[i].number);
    for (size_t i = 0; is_well && i < ARRAY_LENGTH(other_calls); i++)
        is_well = add_trap(filter, other_calls[i]);

    const ssize_t size = is_well && seccomp_export_bpf(filter, file) == 0
                             ? pread(file, program, BPF_MAXINSNS * sizeof *program, 0)
                             : 0;

    seccomp_release(filter);
    if (file >= 0)
        close(file);
    return size > 0 ? (size_t)size / sizeof *program : 0;
}

static int install(const struct sock_fprog *program)
{
    /* This is no sandbox, so it should not turn on the slow guards against speculation. */
    return (int)syscall(
        SYS_seccomp, SECCOMP_SET_MODE_FILTER,
        SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_SPEC_ALLOW | WAIT_KILLABLE, program);
}

int traps_install(const char **problem)
{
    static struct sock_filter instructions[BPF_MAXINSNS];
    const struct sock_fprog program = {(unsigned short)compile(instructions), instructions};

    if (program.len == 0) {
        *problem = "libseccomp cannot make the filter on this kernel";
        return -1;
    }

    int listener = install(&program);

    /* This cancels set-user-ID for all descendants, and only an administrator can do without it. */
    if (listener < 0 && errno == EACCES && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0)
        listener = install(&program);
    *problem = errno == EBUSY    ? "another program's seccomp supervisor has it already"
               : errno == EINVAL ? "that needs Linux 5.19 or later"
                                 : strerror(errno);
    return listener;
}

#else

int traps_install(const char **problem)
{
    *problem = "that was left out of this build; install libseccomp-dev, and build again";
    return -1;
}

#endif
