/* Flushes, discards, and the calls that change a file's size. */
#include "entry/blocking/dataless.h"
#include "process/next.h"
#include "process/user_memory.h"
#include "sched/closing.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <stdarg.h>
#include <string.h>

#define FLUSH_HOOK(name, parameters, arguments)                                                    \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        struct dataless dataless;                                                                  \
        return dataless_end(                                                                       \
            &dataless, dataless_begin(&dataless, fd, TALLY_FLUSH, 0) ? NEXT(name) arguments : -1); \
    }

/* The kernel finishes direct I/O in flight before it truncates. */
#define TRUNCATE_HOOK(name)                                                                        \
    HOOK(int, name, (int fd, off_t length))                                                        \
    {                                                                                              \
        closing_dispatch_held(fd);                                                                 \
        return NEXT(name)(fd, length);                                                             \
    }

static int allocate(int (*next)(int, int, off_t, off_t), int fd, int mode, off_t offset,
                    off_t length)
{
    struct dataless dataless;

    if ((mode & ~FALLOC_FL_KEEP_SIZE) == 0)
        return next(fd, mode, offset, length);
    closing_dispatch_held(fd);
    if (!(mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) || length <= 0)
        return next(fd, mode, offset, length);
    return dataless_end(&dataless, dataless_begin(&dataless, fd, TALLY_DISCARD, (uint64_t)length)
                                       ? next(fd, mode, offset, length)
                                       : -1);
}

/* clang-format off */
FLUSH_HOOK(fsync, (int fd), (fd))
FLUSH_HOOK(fdatasync, (int fd), (fd))
FLUSH_HOOK(sync_file_range, (int fd, off_t offset, off_t length, unsigned flags),
           (fd, offset, length, flags))
TRUNCATE_HOOK(ftruncate)
TRUNCATE_HOOK(ftruncate64)

HOOK(int, fallocate, (int fd, int mode, off_t offset, off_t length))
/* clang-format on */
{
    return allocate(NEXT(fallocate), fd, mode, offset, length);
}

HOOK(int, fallocate64, (int fd, int mode, off_t offset, off_t length))
{
    return allocate(NEXT(fallocate64), fd, mode, offset, length);
}

HOOK(int, ioctl, (int fd, unsigned long request, ...))
{
    const unsigned code = (unsigned)request;
    struct dataless dataless;
    uint64_t range[2];
    va_list arguments;

    va_start(arguments, request);
    void *const argument = va_arg(arguments, void *);
    va_end(arguments);

    if ((code != BLKDISCARD && code != BLKSECDISCARD && code != BLKZEROOUT) ||
        !user_can_read(argument, sizeof range))
        return NEXT(ioctl)(fd, request, argument);
    memcpy(range, argument, sizeof range);
    return dataless_end(&dataless, dataless_begin(&dataless, fd, TALLY_DISCARD, range[1])
                                       ? NEXT(ioctl)(fd, request, argument)
                                       : -1);
}
