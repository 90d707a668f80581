#include "hooks/syscall_io.h"

#include "call/call.h"
#include "call/order.h"
#include "entry/blocking/copy.h"
#include "entry/blocking/dataless.h"
#include "entry/blocking/metadata.h"
#include "entry/blocking/prefetch.h"
#include "entry/blocking/transfer.h"

#include <pthread.h>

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
        return dataless_run(call, TALLY_FLUSH, 0, false);
    if (form->kind == CALL_PREFETCH)
        return prefetch_run(call, form->number != SYS_readahead);
    if (form->number == SYS_truncate || form->number == SYS_ftruncate)
        order_before_path(at, path, 0, CHANGES_FILE);
    else if (form->number == SYS_statx)
        order_before_path(at, path, (int)call->words[2], USES_SIZE);
    RETURN_METADATA(long, next_call(call), at, path, form->kind, result < 0);
}

long syscall_run_io(const struct file_call *form, const struct next_call *call)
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
