/* syscall(2): how some programs reach AIO and seccomp, and one more way to do I/O, close, fork,
 * exec and exit. */
#include "call/order.h"
#include "entry/aio/aio.h"
#include "entry/closing.h"
#include "entry/step.h"
#include "entry/uring/uring.h"
#include "files/classify.h"
#include "hooks/syscall_io.h"
#include "lifecycle/lifecycle.h"
#include "lifecycle/offspring.h"
#include "os/reopen.h"
#include "process/guest.h"
#include "process/next.h"
#include "process/signals.h"
#include "process/user_memory.h"

#include <errno.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

static long with_errno(long result)
{
    if (result >= 0)
        return result;
    errno = (int)-result;
    return -1;
}

static long run_aio(long number, const union argument *arguments)
{
    const struct {
        const sigset_t *mask;
        size_t size;
    } *const given = number == SYS_io_pgetevents ? arguments[5].pointer : NULL;

    /* The kernel too rejects a bad mask before it looks at the context. */
    if (given != NULL &&
        (!user_can_read(given, sizeof *given) || (given->mask != NULL && given->size != _NSIG / 8)))
        return syscall_forward(number, arguments);

    const struct aio_wait wait = {arguments[1].number, arguments[2].number, arguments[3].pointer,
                                  arguments[4].pointer, given != NULL ? given->mask : NULL};
    struct aio_context *const context = aio_acquire(arguments[0].pointer);

    if (context == NULL)
        return syscall_forward(number, arguments);
    switch (number) {
    case SYS_io_submit:
        return with_errno(aio_submit(context, arguments[1].number, arguments[2].pointer));
    case SYS_io_cancel:
        return with_errno(aio_cancel(context, arguments[1].pointer, arguments[2].pointer));
    case SYS_io_destroy:
        return with_errno(aio_destroy(context));
    default:
        return with_errno(aio_get_events(context, &wait));
    }
}

static int forward_close_range(unsigned first, unsigned last, int flags)
{
    return (int)syscall_forward(
        SYS_close_range, (const union argument[SYSCALL_ARGUMENTS]){{first}, {last}, {flags}});
}

/* The call's number comes last. */
static long forward_packed(const void *packed)
{
    const union argument *const arguments = packed;

    return syscall_forward(arguments[SYSCALL_ARGUMENTS].number, arguments);
}

static int forward_execve(const void *unused, const struct start *start)
{
    (void)unused;
    return (int)syscall_forward(
        SYS_execve, (const union argument[SYSCALL_ARGUMENTS]){
                        {(long)start->path}, {(long)start->argv}, {(long)start->environment}});
}

static long run_fork(long number, const union argument *arguments)
{
    uint64_t flags = number == SYS_clone ? (uint64_t)arguments[0].number : 0;

    if (number == SYS_clone3 && user_can_read(arguments[0].pointer, sizeof flags))
        memcpy(&flags, arguments[0].pointer, sizeof flags);

    const long child = syscall_forward(number, arguments);

    if (child == 0 && lifecycle_clone_is_fork(flags))
        lifecycle_after_fork();
    return child;
}

/* libseccomp finds out what the kernel can do by asking for strict mode with flags, which fails. */
static long run_seccomp(const union argument *arguments)
{
    const unsigned operation = (unsigned)arguments[0].number;

    if (operation == SECCOMP_SET_MODE_FILTER)
        return sandbox_enter(SECCOMP_MODE_FILTER, arguments[2].pointer, forward_packed, arguments);
    if (operation == SECCOMP_SET_MODE_STRICT && (unsigned)arguments[1].number == 0 &&
        arguments[2].pointer == NULL)
        return sandbox_enter(SECCOMP_MODE_STRICT, NULL, forward_packed, arguments);
    return forward_packed(arguments);
}

/* The sixth argument is read from the stack even if it was not passed, as libc reads it. */
__attribute__((no_sanitize("address")))
REPLACE(long, syscall, (long number, long a, long b, long c, long d, long e, long f))
{
    const union argument arguments[SYSCALL_ARGUMENTS + 1] = {{a}, {b}, {c},     {d},
                                                             {e}, {f}, {number}};
    const struct file_call *file_call = NULL;

    switch (number) {
    case SYS_io_setup:
        return with_errno(aio_setup((unsigned)arguments[0].number, arguments[1].pointer));
    case SYS_io_submit:
    case SYS_io_getevents:
    case SYS_io_pgetevents:
    case SYS_io_cancel:
    case SYS_io_destroy:
        return run_aio(number, arguments);
    case SYS_io_uring_setup:
        return uring_is_allowed(false) ? syscall_forward(number, arguments) : with_errno(-ENOSYS);
    case SYS_close:
        RETURN_CLOSING(long, (int)a, closing_refuses((int)a) ? -1 : forward_packed(arguments));
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_dup3:
        RETURN_CLOSING(long, (int)b, forward_packed(arguments));
    case SYS_close_range:
        return closing_range(forward_close_range, (unsigned)a, (unsigned)b, (int)c);
    case SYS_setuid:
    case SYS_setreuid:
    case SYS_setresuid:
        guest_before_change_of_user((uid_t)arguments[0].number);
        break;
    case SYS_unshare:
    case SYS_setns:
        lifecycle_before_namespace();
        return lifecycle_after_namespace(syscall_forward(number, arguments));
    case SYS_prctl:
        return lifecycle_prctl(
            (const unsigned long[]){(unsigned long)a, (unsigned long)b, (unsigned long)c},
            forward_packed, arguments);
    case SYS_seccomp:
        return run_seccomp(arguments);
    case SYS_fallocate:
        order_before_fd((int)arguments[0].number, CHANGES_FILE);
        break;
    case SYS_fcntl:
        if ((int)arguments[1].number == F_SETLK || (int)arguments[1].number == F_SETLKW)
            reopen_before_lock((int)arguments[0].number);
        break;
    case SYS_lseek:
        step_before_seek((int)arguments[0].number);
        break;
#ifdef SYS_fork
    case SYS_fork:
#endif
    case SYS_clone:
    case SYS_clone3:
        return run_fork(number, arguments);
    case SYS_execve:
        lifecycle_before_exec();
        return offspring_run(&(struct start){arguments[0].pointer, false, arguments[1].pointer,
                                             arguments[2].pointer},
                             forward_execve, NULL);
    case SYS_execveat:
        lifecycle_before_exec();
        signals_before_exec();
        break;
    case SYS_exit:
        lifecycle_before_thread_exit((int)arguments[0].number);
        break;
    case SYS_exit_group:
        lifecycle_before_exit();
        break;
    case SYS_futex:
        break;
    default:
        file_call = file_call_find(number);
    }
    return file_call != NULL ? syscall_run_io(file_call, arguments)
                             : syscall_forward(number, arguments);
}
