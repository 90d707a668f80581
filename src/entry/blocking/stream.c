#include "entry/blocking/stream.h"

#include "cache/writeback.h"
#include "call/order.h"
#include "call/split.h"
#include "entry/submission.h"
#include "os/clock.h"
#include "process/signals.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio_ext.h>

/* glibc's list of open streams. */
void lock_streams(void) __asm__("_IO_list_lock");
void unlock_streams(void) __asm__("_IO_list_unlock");
FILE *first_stream(void) __asm__("_IO_iter_begin");
FILE *stream_after(FILE *stream) __asm__("_IO_iter_next");

int stream_fd(FILE *stream)
{
    const int saved_errno = errno;
    const int fd = stream != NULL ? fileno_unlocked(stream) : -1;

    errno = saved_errno;
    return fd;
}

FILE *stream_opened(FILE *stream, const char *path)
{
    classify_opened(stream_fd(stream), AT_FDCWD, path);
    return stream;
}

__attribute__((no_sanitize("thread"))) static uint64_t bytes_buffered(const FILE *stream,
                                                                      enum direction dir)
{
    if (dir == DIR_READ)
        return subtract_or_zero((uintptr_t)stream->_IO_read_end, (uintptr_t)stream->_IO_read_ptr);
    return subtract_or_zero((uintptr_t)stream->_IO_write_ptr, (uintptr_t)stream->_IO_write_base);
}

__attribute__((no_sanitize("thread"))) static uint64_t bytes_last_fetched(const FILE *stream)
{
    return subtract_or_zero((uintptr_t)stream->_IO_read_end, (uintptr_t)stream->_IO_read_base);
}

bool stream_has_output(FILE *stream)
{
    return stream != NULL && bytes_buffered(stream, DIR_WRITE) != 0;
}

bool stream_watch_fd(struct stream_watch *watch, int fd, enum operation operation, uint64_t length)
{
    if (fd_passes(fd) ||
        !classify(fd, operation, length == UNKNOWN_LENGTH ? 0 : length, &watch->route))
        return false;
    order_before_any_transfer(&watch->route);
    accounting_before(&watch->route);
    watch->began = quick_now();
    watch->offset = SHARED_OFFSET;
    watch->interruptions = signals_interruptions;
    return true;
}

static void watch_stream(struct stream_watch *watch, FILE *stream, enum operation operation,
                         uint64_t length)
{
    watch->stream = stream_watch_fd(watch, stream_fd(stream), operation, length) ? stream : NULL;
    if (watch->stream != NULL)
        watch->buffered = bytes_buffered(stream, watch->route.dir);
}

/* libc reads a buffer at a time, so this covers one more than was asked for. */
static void read_ahead(struct stream_watch *watch, uint64_t length)
{
    const uint64_t longest_line = KIB;
    const uint64_t needed = length == UNKNOWN_LENGTH ? longest_line : min_u64(length, MAX_TRANSFER);
    struct call call;

    if (needed <= watch->buffered)
        return;
    call_begin(&call, &watch->route);
    step_read_ahead(&call, SHARED_OFFSET,
                    needed - watch->buffered + max_u64(bytes_last_fetched(watch->stream), BUFSIZ));
    call_end(&call);
    watch->began = quick_now();
}

void stream_watch_begin(struct stream_watch *watch, FILE *stream, enum operation operation,
                        uint64_t length)
{
    watch_stream(watch, stream, operation, length);
    if (watch->stream != NULL && step_reads_ahead(&watch->route, SHARED_OFFSET, length))
        read_ahead(watch, length);
}

void stream_watch_seek(struct stream_watch *watch, FILE *stream, bool writes)
{
    watch_stream(watch, stream, writes ? OP_WRITE : OP_READ, UNKNOWN_LENGTH);
    if (watch->stream == NULL)
        return;
    step_before_seek(watch->route.fd);

    const long offset =
        writeback_applies(&watch->route) ? os_syscall(SYS_lseek, watch->route.fd, 0, SEEK_CUR) : -1;

    if (offset >= 0)
        watch->offset = offset;
}

void stream_charge(const struct stream_watch *watch, uint64_t transferred)
{
    const struct step step = {.offset = watch->offset, .may_wait = true, .began = watch->began};

    if (transferred != 0)
        step_pay_and_count(&watch->route, &step, transferred, watch->interruptions);
}

void stream_watch_end(const struct stream_watch *watch, uint64_t moved)
{
    if (watch->stream == NULL)
        return;

    const uint64_t before = watch->buffered;
    const uint64_t after = bytes_buffered(watch->stream, watch->route.dir);

    if (moved == UNKNOWN_LENGTH)
        stream_charge(watch, after > before ? bytes_last_fetched(watch->stream) : 0);
    else if (watch->route.dir == DIR_READ)
        stream_charge(watch, subtract_or_zero(moved + after, before));
    else
        stream_charge(watch, subtract_or_zero(moved + before, after));
}

int stream_flush(int (*next)(FILE *), FILE *stream)
{
    struct stream_watch watch;

    stream_watch_begin(&watch, stream, OP_WRITE, UNKNOWN_LENGTH);

    const int result = next(stream);

    stream_watch_end(&watch, 0);
    return result;
}

/* Of bytes or of wide characters. */
__attribute__((no_sanitize("thread"))) static bool has_pending(FILE *stream)
{
    return __fwriting(stream) && __fpending(stream) != 0;
}

static void unlock_list(void *unused)
{
    (void)unused;
    unlock_streams();
}

/* In libc's order, since two streams may lead to one file. */
int stream_flush_all(int (*next)(FILE *))
{
    unwind_guard guard;
    int result = 0;

    lock_streams();
    unwind_push(&guard, unlock_list, NULL);
    for (FILE *stream = first_stream(); stream != NULL; stream = stream_after(stream)) {
        if (has_pending(stream) && stream_flush(next, stream) != 0)
            result = EOF;
    }
    unwind_pop(&guard, true);
    return next(NULL) != 0 ? EOF : result;
}

void stream_before_exit(void)
{
    lock_streams();
    for (FILE *stream = first_stream(); stream != NULL; stream = stream_after(stream)) {
        const uint64_t length = min_u64(bytes_buffered(stream, DIR_WRITE), MAX_TRANSFER);
        struct route route;

        /* Only a buffer that the program has made larger is worth it. */
        if (length >= MIN_PART && classify(stream_fd(stream), OP_WRITE, length, &route))
            submission_pay(&route, SHARED_OFFSET, length);
    }
    unlock_streams();
}
