/* syscall(2): how some programs reach AIO and seccomp, and one more way to do I/O, close, fork,
 * exec and exit. */
#include "call/call.h"
#include "call/order.h"
#include "entry/aio/aio.h"
#include "entry/blocking/blocking.h"
#include "entry/closing.h"
#include "entry/step.h"
#include "entry/uring/uring.h"
#include "lifecycle/lifecycle.h"
#include "os/file_calls.h"
#include "os/reopen.h"
#include "process/guest.h"
#include "process/next.h"
#include "process/user_memory.h"

#include <pthread.h>
#include <string.h>
#include <unistd.h>

static long word_at(const struct next_call *call, uint8_t place, long otherwise)
{
    return place != 0 ? call->words[place - 1] : otherwise;
}

static long run_transfer(const struct file_call *form, const struct next_call *call)
{
    const struct iovec buffer = {word_as_pointer(call->words[1]), (size_t)call->words[2]};
    const bool has_flags = form->number == SYS_preadv2 || form->number == SYS_pwritev2;
    const bool is_vector = form->length == 0;
    const enum transfer_form positioned = is_vector ? FORM_VECTOR_AT : FORM_BUFFER_AT;
    const enum transfer_form plain = is_vector ? FORM_VECTOR : FORM_BUFFER;

    return transfer_run(&(struct transfer){
        .form = has_flags           ? FORM_VECTOR_AT_FLAGS
                : form->offset != 0 ? positioned
                                    : plain,
        .operation = form->kind == CALL_READ ? OP_READ : OP_WRITE,
        .fd = (int)call->words[0],
        .count = is_vector ? (int)call->words[2] : 1,
        .segments = is_vector ? buffer.iov_base : &buffer,
        .offset = word_at(call, form->offset, 0),
        .flags = has_flags ? (int)call->words[5] : 0,
        .next = call->function,
        .system_call = call->number,
    });
}

static long run(const struct file_call *form, const struct next_call *call)
{
    const int at = (int)word_at(call, form->fd, AT_FDCWD);
    const char *const path = word_as_pointer(word_at(call, form->path, 0));

    if (form->kind <= CALL_WRITE)
        return run_transfer(form, call);
    if (form->kind == CALL_COPY)
        return copy_run(form, call);
    if (form->kind == CALL_FLUSH)
        return dataless_run(call,
                            form->number == SYS_sync_file_range ? FLUSHES_RANGE : FLUSHES_FILE, 0);
    if (form->kind == CALL_PREFETCH)
        return prefetch_run(call, form->number != SYS_readahead);
    if (form->number == SYS_truncate || form->number == SYS_ftruncate)
        order_before_path(at, path, 0, CHANGES_FILE);
    else if (form->number == SYS_statx)
        order_before_path(at, path, (int)call->words[2], USES_SIZE);
    RETURN_METADATA(long, next_call(call), at, path, form->kind, result < 0);
}

/* Makes the call on the way in that suits it. */
static long run_io(const struct file_call *form, const struct next_call *call)
{
    int cancel_state;

    /* A library that was loaded after ours may be carrying out a call that we have scheduled. */
    if (!process_is_active() || call_is_in_progress() ||
        (form->kind <= CALL_WRITE && fd_passes((int)call->words[0])))
        return next_call(call);
    /* syscall(2) is no cancellation point. */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);

    const long result = run(form, call);

    pthread_setcancelstate(cancel_state, NULL);
    return result;
}

static long run_aio(long number, const struct next_call *call)
{
    const struct {
        const sigset_t *mask;
        size_t size;
    } *const given = number == SYS_io_pgetevents ? word_as_pointer(call->words[5]) : NULL;

    /* The kernel too rejects a bad mask before it looks at the context. */
    if (given != NULL &&
        (!user_can_read(given, sizeof *given) || (given->mask != NULL && given->size != _NSIG / 8)))
        return next_call(call);

    const long *const words = call->words;
    const struct aio_wait wait = {words[1], words[2], word_as_pointer(words[3]),
                                  word_as_pointer(words[4]), given != NULL ? given->mask : NULL};
    struct aio_context *const context = aio_acquire(word_as_pointer(words[0]));

    if (context == NULL)
        return next_call(call);
    switch (number) {
    case SYS_io_submit:
        return with_errno(aio_submit(context, words[1], word_as_pointer(words[2])));
    case SYS_io_cancel:
        return with_errno(
            aio_cancel(context, word_as_pointer(words[1]), word_as_pointer(words[2])));
    case SYS_io_destroy:
        return with_errno(aio_destroy(context));
    default:
        return with_errno(aio_get_events(context, &wait));
    }
}

static long run_fork(long number, const struct next_call *call)
{
    uint64_t flags = number == SYS_clone ? (uint64_t)call->words[0] : 0;

    if (number == SYS_clone3 && user_can_read(word_as_pointer(call->words[0]), sizeof flags))
        memcpy(&flags, word_as_pointer(call->words[0]), sizeof flags);

    const long child = next_call(call);

    if (child == 0 && lifecycle_clone_is_fork(flags))
        lifecycle_after_fork();
    return child;
}

DECLARE_NEXT(long, syscall, (long number, ...));

/* The sixth argument is read from the stack even if it was not passed, as libc reads it. */
__attribute__((no_sanitize("address")))
REPLACE(long, syscall, (long number, long a, long b, long c, long d, long e, long f))
{
    const struct next_call *const call =
        &(struct next_call){(any_function *)NEXT(syscall), &number, {a, b, c, d, e, f}};
    const struct file_call *file_call = NULL;

    switch (number) {
    case SYS_io_setup:
        return with_errno(aio_setup((unsigned)a, word_as_pointer(b)));
    case SYS_io_submit:
    case SYS_io_getevents:
    case SYS_io_pgetevents:
    case SYS_io_cancel:
    case SYS_io_destroy:
        return run_aio(number, call);
    case SYS_io_uring_setup:
        return uring_is_allowed(false) ? next_call(call) : with_errno(-ENOSYS);
    case SYS_close:
        RETURN_CLOSING(long, (int)a, closing_refuses((int)a) ? -1 : next_call(call));
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_dup3:
        RETURN_CLOSING(long, (int)b, next_call(call));
    case SYS_close_range:
        return closing_range(*call);
    case SYS_setuid:
    case SYS_setreuid:
    case SYS_setresuid:
        guest_before_change_of_user((uid_t)a);
        break;
    case SYS_unshare:
    case SYS_setns:
        return lifecycle_enter_namespace(call);
    case SYS_prctl:
        return sandbox_prctl(call);
    case SYS_seccomp:
        return sandbox_seccomp(call);
    case SYS_fallocate:
        order_before_fd((int)a, CHANGES_FILE);
        break;
    case SYS_fcntl:
        if (reopen_minds((int)b))
            reopen_before_lock((int)a);
        break;
    case SYS_lseek:
        step_before_seek((int)a);
        break;
#ifdef SYS_fork
    case SYS_fork:
#endif
    case SYS_clone:
    case SYS_clone3:
        return run_fork(number, call);
    case SYS_execve:
        return offspring_run(call, a, 2, 0);
    case SYS_execveat:
        return offspring_run(call, (int)a == AT_FDCWD && (int)e == 0 ? b : 0, 3, 0);
    case SYS_exit:
        lifecycle_before_thread_exit((int)a);
        break;
    case SYS_exit_group:
        lifecycle_before_exit();
        break;
    case SYS_futex:
        break;
    default:
        file_call = file_call_find(number);
    }
    return file_call != NULL ? run_io(file_call, call) : next_call(call);
}
