/* Every way to close or replace a descriptor. libc's own closes do not come through `close`. */
#include "call/order.h"
#include "entry/blocking/stream.h"
#include "entry/closing.h"
#include "files/classify.h"
#include "process/exit_report.h"
#include "process/guest.h"
#include "process/next.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

static int close_with(int (*next)(int), int fd)
{
    if (guest_fd_within((unsigned)fd, (unsigned)fd, &(unsigned){0})) {
        errno = EBADF;
        return -1;
    }
    closing_begin_one(fd);

    const int result = next(fd);

    closing_end_one(fd);
    return result;
}

HOOK(int, close, (int fd))
{
    return close_with(NEXT(close), fd);
}

HOOK(int, __close, (int fd))
{
    return close_with(NEXT(__close), fd);
}

static int duplicate_with(int (*next)(int, int), int fd, int target)
{
    if (fd != target)
        closing_begin_one(target);
    return classify_duplicated(next(fd, target), fd);
}

HOOK(int, dup2, (int fd, int target))
{
    return duplicate_with(NEXT(dup2), fd, target);
}

HOOK(int, __dup2, (int fd, int target))
{
    return duplicate_with(NEXT(__dup2), fd, target);
}

HOOK(int, dup3, (int fd, int target, int flags))
{
    if (fd != target)
        closing_begin_one(target);
    return classify_duplicated(NEXT(dup3)(fd, target, flags), fd);
}

DECLARE_NEXT(int, close_range, (unsigned first, unsigned last, int flags));

REPLACE(int, close_range, (unsigned first, unsigned last, int flags))
{
    return closing_range(NEXT(close_range), first, last, flags);
}

HOOK(void, closefrom, (int lowest))
{
    unsigned first = lowest > 0 ? (unsigned)lowest : 0;
    unsigned spared;

    if (guest_fd_within(first, UINT_MAX, &spared)) {
        const int saved_errno = errno;

        for (; first <= spared; first++)
            hook_close((int)first);
        errno = saved_errno;
    }
    closing_begin(first, UINT_MAX);
    NEXT(closefrom)((int)first);
    closing_end(first, UINT_MAX);
}

static int close_stream_with(int (*next)(FILE *), FILE *stream)
{
    const int fd = stream_fd(stream);

    closing_begin_one(fd);

    const int result = next(stream);

    closing_end_one(fd);
    return result;
}

DECLARE_NEXT(int, fflush, (FILE * stream));

/* The last of the output is written first, while there is still a descriptor to charge. */
HOOK(int, fclose, (FILE * stream))
{
    struct stream_watch watch = {.stream = NULL};

    if (stream_fd(stream) == STDERR_FILENO)
        exit_report_closing_stderr();
    if (stream_has_output(stream))
        stream_watch_begin(&watch, stream, OP_WRITE, UNKNOWN_LENGTH);

    const int flushed = watch.stream != NULL ? NEXT(fflush)(stream) : 0;

    stream_watch_end(&watch, 0);

    const int closed = close_stream_with(NEXT(fclose), stream);

    return closed != 0 ? closed : flushed;
}

HOOK(int, pclose, (FILE * stream))
{
    return close_stream_with(NEXT(pclose), stream);
}

HOOK(int, endmntent, (FILE * stream))
{
    return close_stream_with(NEXT(endmntent), stream);
}

static FILE *reopen_with(FILE *(*next)(const char *, const char *, FILE *), const char *path,
                         const char *mode, FILE *stream)
{
    const int fd = stream_fd(stream);

    order_before_fopen(path, mode);
    closing_begin_one(fd);

    FILE *const result = next(path, mode, stream);

    closing_end_one(fd);
    classify_opened(stream_fd(result), AT_FDCWD, path);
    return result;
}

HOOK(FILE *, freopen, (const char *path, const char *mode, FILE *stream))
{
    return reopen_with(NEXT(freopen), path, mode, stream);
}

HOOK(FILE *, freopen64, (const char *path, const char *mode, FILE *stream))
{
    return reopen_with(NEXT(freopen64), path, mode, stream);
}

HOOK(int, closedir, (DIR * directory))
{
    const int fd = directory != NULL ? dirfd(directory) : -1;

    closing_begin_one(fd);

    const int result = NEXT(closedir)(directory);

    closing_end_one(fd);
    return result;
}

HOOK(int, login_tty, (int fd))
{
    closing_begin(STDIN_FILENO, STDERR_FILENO);

    const int result = NEXT(login_tty)(fd);

    closing_end(STDIN_FILENO, STDERR_FILENO);
    closing_end_one(fd);
    return result;
}
