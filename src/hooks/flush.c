/* Flushes and discards. */
#include "call/order.h"
#include "entry/blocking/dataless.h"
#include "process/next.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdarg.h>
#include <string.h>
#include <sys/ioctl.h>

#define FLUSH_HOOK(name, parameters, arguments)                                                    \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        struct dataless dataless;                                                                  \
        return dataless_end(                                                                       \
            &dataless, dataless_begin(&dataless, fd, TALLY_FLUSH, 0) ? NEXT(name) arguments : -1); \
    }

/* Clones, extent maps, freezes and the like work on what the file holds, or on what another does.
 */
static void order_before_ioctl(int fd, unsigned code, const void *argument)
{
    int64_t source = (int)(intptr_t)argument;

    if (!holders_hold_anything() || fd_passes(fd))
        return;
    if (code == FICLONERANGE && user_can_read(argument, sizeof source))
        memcpy(&source, argument, sizeof source);
    if (code == FICLONE || code == FICLONERANGE)
        order_before_fd((int)source, USES_CONTENTS);
    /* Those that only ask a block device or a terminal about itself are many, and see no data. */
    if (_IOC_TYPE(code) != _IOC_TYPE(BLKSSZGET) && _IOC_TYPE(code) != _IOC_TYPE(TCGETS))
        order_before_fd(fd, CHANGES_FILE);
}

static int allocate(int (*next)(int, int, off_t, off_t), int fd, int mode, off_t offset,
                    off_t length)
{
    struct dataless dataless;

    /* Allocating changes no byte, but may change the size. */
    if (mode != FALLOC_FL_KEEP_SIZE)
        order_before_fd(fd, mode == 0 ? EXTENDS_FILE : CHANGES_FILE);
    if (!(mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) || length <= 0)
        return next(fd, mode, offset, length);
    const bool may_go = dataless_begin(&dataless, fd, TALLY_DISCARD, (uint64_t)length);

    dataless.writes_zeros = (mode & FALLOC_FL_ZERO_RANGE) != 0;
    return dataless_end(&dataless, may_go ? next(fd, mode, offset, length) : -1);
}

/* clang-format off */
FLUSH_HOOK(fsync, (int fd), (fd))
FLUSH_HOOK(fdatasync, (int fd), (fd))
FLUSH_HOOK(sync_file_range, (int fd, off_t offset, off_t length, unsigned flags),
           (fd, offset, length, flags))

HOOK(int, fallocate, (int fd, int mode, off_t offset, off_t length))
/* clang-format on */
{
    return allocate(NEXT(fallocate), fd, mode, offset, length);
}

HOOK(int, fallocate64, (int fd, int mode, off_t offset, off_t length))
{
    return allocate(NEXT(fallocate64), fd, mode, offset, length);
}

HOOK_OF_WORDS(int, ioctl, (int, unsigned long, ...),
              (int fd, unsigned long request, void *argument))
{
    const unsigned code = (unsigned)request;
    struct dataless dataless;
    uint64_t range[2];

    order_before_ioctl(fd, code, argument);
    if (process_is_active() && process.job.has_bounds)
        ledger_note_ioctl(process.ledger, code);
    if ((code != BLKDISCARD && code != BLKSECDISCARD && code != BLKZEROOUT) ||
        !user_can_read(argument, sizeof range))
        return NEXT(ioctl)(fd, request, argument);
    memcpy(range, argument, sizeof range);
    const bool may_go = dataless_begin(&dataless, fd, TALLY_DISCARD, range[1]);

    dataless.writes_zeros = code == BLKZEROOUT;
    return dataless_end(&dataless, may_go ? NEXT(ioctl)(fd, request, argument) : -1);
}
