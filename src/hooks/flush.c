/* Flushes and discards. */
#include "call/order.h"
#include "entry/blocking/blocking.h"
#include "process/next.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>

/* Clones, extent maps, freezes and the like work on what this file holds, or another. */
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

static int control(const struct next_call *call, unsigned code, const uint64_t range[2])
{
    order_before_ioctl((int)call->words[0], code, range);
    if (process_is_active() && process.job.has_bounds)
        ledger_note_ioctl(process.ledger, code);
    if ((code != BLKDISCARD && code != BLKSECDISCARD && code != BLKZEROOUT) ||
        !user_can_read(range, 2 * sizeof *range))
        return (int)next_call(call);

    uint64_t length;

    memcpy(&length, &range[1], sizeof length);
    return dataless_run(call, code == BLKZEROOUT ? WRITES_ZEROS : DISCARDS, length);
}

static int allocate(const struct next_call *call, int mode, off_t length)
{
    /* Allocating changes no byte, but may change the size. */
    if (mode != FALLOC_FL_KEEP_SIZE)
        order_before_fd((int)call->words[0], mode == 0 ? EXTENDS_FILE : CHANGES_FILE);
    if (!(mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) || length <= 0)
        return (int)next_call(call);
    return dataless_run(call, mode & FALLOC_FL_ZERO_RANGE ? WRITES_ZEROS : DISCARDS,
                        (uint64_t)length);
}

/* clang-format off */
HOOK_AS_CALL(int, fsync, dataless_run(&call, FLUSHES_FILE, 0))
HOOK_AS_CALL(int, fdatasync, dataless_run(&call, FLUSHES_FILE, 0))
HOOK_AS_CALL(int, sync_file_range, dataless_run(&call, FLUSHES_RANGE, 0))
HOOK_AS_CALL(int, fallocate, allocate(&call, (int)b, d))
HOOK_AS_CALL(int, fallocate64, allocate(&call, (int)b, d))
HOOK_AS_CALL(int, ioctl, control(&call, (unsigned)b, word_as_pointer(c)))
