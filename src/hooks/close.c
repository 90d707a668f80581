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
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#define CLOSE_HOOK(name)                                                                           \
    HOOK(int, name, (int fd))                                                                      \
    {                                                                                              \
        RETURN_CLOSING(int, fd, closing_refuses(fd) ? -1 : NEXT(name)(fd));                        \
    }

#define DUPLICATE_HOOK(name, parameters, arguments)                                                \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        if (fd != target)                                                                          \
            closing_begin_one(target);                                                             \
        return classify_duplicated(NEXT(name) arguments, fd);                                      \
    }

#define HANDLE_HOOK(name, parameter, fd)                                                           \
    HOOK(int, name, (parameter))                                                                   \
    {                                                                                              \
        RETURN_CLOSING(int, fd, NEXT(name)(handle));                                               \
    }

#define REOPEN_HOOK(name)                                                                          \
    HOOK(FILE *, name, (const char *path, const char *mode, FILE *stream))                         \
    {                                                                                              \
        order_before_fopen(path, mode);                                                            \
        RETURN_CLOSING(FILE *, stream_fd(stream),                                                  \
                       stream_opened(NEXT(name)(path, mode, stream), path));                       \
    }

/* clang-format off */
CLOSE_HOOK(close)
CLOSE_HOOK(__close)
DUPLICATE_HOOK(dup2, (int fd, int target), (fd, target))
DUPLICATE_HOOK(__dup2, (int fd, int target), (fd, target))
DUPLICATE_HOOK(dup3, (int fd, int target, int flags), (fd, target, flags))
HANDLE_HOOK(pclose, FILE *handle, stream_fd(handle))
HANDLE_HOOK(endmntent, FILE *handle, stream_fd(handle))
HANDLE_HOOK(closedir, DIR *handle, handle != NULL ? dirfd(handle) : -1)
REOPEN_HOOK(freopen)
REOPEN_HOOK(freopen64)

HOOK_AS_CALL(int, close_range, closing_range(call))

HOOK(void, closefrom, (int lowest))
/* clang-format on */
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

    RETURN_CLOSING(int, stream_fd(stream), NEXT(fclose)(stream) | flushed);
}

HOOK(int, login_tty, (int fd))
{
    closing_begin(STDIN_FILENO, STDERR_FILENO);

    const int result = NEXT(login_tty)(fd);

    closing_end(STDIN_FILENO, STDERR_FILENO);
    closing_end_one(fd);
    return result;
}
