#include "hooks/syscall_io.h"

#include "call/order.h"
#include "entry/blocking/copy.h"
#include "entry/blocking/dataless.h"
#include "entry/blocking/metadata.h"
#include "entry/blocking/prefetch.h"
#include "entry/blocking/transfer.h"

DECLARE_NEXT(long, syscall, (long number, ...));

long syscall_forward(long number, const union argument *arguments)
{
    return next_call((any_function *)NEXT(syscall), &number, &arguments->number);
}

static union argument argument_at(const union argument *arguments, uint8_t place, long otherwise)
{
    return place != 0 ? arguments[place - 1] : (union argument){otherwise};
}

static long run_transfer(const struct file_call *call, const union argument *arguments)
{
    const struct iovec buffer = {arguments[1].pointer, (size_t)arguments[2].number};
    const bool has_flags = call->number == SYS_preadv2 || call->number == SYS_pwritev2;
    const bool is_vector = call->length == 0;
    const enum transfer_form positioned = is_vector ? FORM_VECTOR_AT : FORM_BUFFER_AT;
    const enum transfer_form plain = is_vector ? FORM_VECTOR : FORM_BUFFER;

    return transfer_run(&(struct transfer){
        .form = has_flags           ? FORM_VECTOR_AT_FLAGS
                : call->offset != 0 ? positioned
                                    : plain,
        .operation = call->kind == CALL_READ ? OP_READ : OP_WRITE,
        .fd = (int)arguments[0].number,
        .count = is_vector ? (int)arguments[2].number : 1,
        .segments = is_vector ? arguments[1].pointer : &buffer,
        .offset = argument_at(arguments, call->offset, 0).number,
        .flags = has_flags ? (int)arguments[5].number : 0,
        .next = (any_function *)NEXT(syscall),
        .system_call = &call->number,
    });
}

static long run_prefetch(const struct file_call *call, const union argument *arguments)
{
    const int fd = (int)arguments[0].number;
    const bool reads =
        call->number == SYS_readahead || (int)arguments[3].number == POSIX_FADV_WILLNEED;
    const uint64_t began =
        reads && arguments[2].number >= 0
            ? prefetch_begin(fd, arguments[1].number, (uint64_t)arguments[2].number)
            : 0;
    const long result = syscall_forward(call->number, arguments);

    prefetch_end(fd, began);
    return result;
}

static long run_metadata(const struct file_call *call, const union argument *arguments)
{
    const int at = (int)argument_at(arguments, call->fd, AT_FDCWD).number;
    const char *const path = argument_at(arguments, call->path, 0).pointer;

    if (call->number == SYS_truncate || call->number == SYS_ftruncate)
        order_before_path(at, path, 0, CHANGES_FILE);
    else if (call->number == SYS_statx)
        order_before_path(at, path, (int)arguments[2].number, USES_SIZE);
    RETURN_METADATA(long, syscall_forward(call->number, arguments), at, path, call->kind,
                    result < 0);
}

static long run(const struct file_call *call, const union argument *arguments)
{
    struct dataless dataless;

    switch (call->kind) {
    case CALL_READ:
    case CALL_WRITE:
        return run_transfer(call, arguments);
    case CALL_COPY:
        return copy_run(call, (any_function *)NEXT(syscall), &call->number, &arguments->number);
    case CALL_FLUSH:
        return dataless_end(&dataless,
                            dataless_begin(&dataless, (int)arguments[0].number, TALLY_FLUSH, 0)
                                ? (int)syscall_forward(call->number, arguments)
                                : -1);
    case CALL_PREFETCH:
        return run_prefetch(call, arguments);
    default:
        return run_metadata(call, arguments);
    }
}

long syscall_run_io(const struct file_call *call, const union argument *arguments)
{
    int cancel_state;

    /* A library that was loaded after ours may be carrying out a call that we have scheduled. */
    if (!process_is_active() || call_is_in_progress() ||
        (call->kind <= CALL_WRITE && fd_passes((int)arguments[0].number)))
        return syscall_forward(call->number, arguments);
    /* syscall(2) is no cancellation point. */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);

    const long result = run(call, arguments);

    pthread_setcancelstate(cancel_state, NULL);
    return result;
}
