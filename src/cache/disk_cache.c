#include "cache/disk_cache.h"

#include "cache/chunks.h"
#include "domain/lock.h"
#include "os/clock.h"
#include "process/process.h"

#include <limits.h>
#include <linux/magic.h>
#include <string.h>

/* A call that returns sooner than this has not been to the disk. */
#define QUICKEST_FLUSH (10 * MICROSECOND)
/* A new file's first flush commits the journal, which a small file is not worth. */
#define LEAST_FILE MIB

/* The program's descriptor and ours, as one word; 0 if there are none. Whoever takes the word out
 * has them to itself, and one that is lost to a jump costs only a descriptor. */
static _Atomic uint64_t parked;
static _Atomic uint64_t own_identity;
static _Atomic uint64_t useless_on; /* a file system */

static uint64_t pair_of(int theirs, int ours)
{
    return (uint64_t)(unsigned)theirs << 32 | (unsigned)ours;
}

static void close_own(uint64_t pair)
{
    if (pair != 0 && os_fd_identity((int)(uint32_t)pair) == own_identity)
        os_close((int)(uint32_t)pair);
}

/* Returns a descriptor that has been flushed, or 0. Kept apart, for the sake of its frame. */
__attribute__((noinline)) static int open_beside(int fd, dev_t file_system)
{
    char path[PATH_MAX / 4];
    char *const slash = os_fd_path(fd, path, sizeof path) ? strrchr(path, '/') : NULL;
    struct stat status = {0};

    if (slash == NULL)
        return 0;
    slash[1] = '\0';

    const int own = os_move_high(os_open(path, O_TMPFILE | O_WRONLY | O_EXCL, 0));

    if (os_fstat(own, &status) != 0 || status.st_dev != file_system) {
        os_close(own);
        return 0;
    }
    own_identity = os_file_identity(&status);
    os_syscall(SYS_fdatasync, own);
    return own;
}

static struct estimator *estimator_of(const struct route *route)
{
    return &control_of_disk(process_control(), route->lane)->estimator;
}

static bool flush(const struct route *route, int fd, uint64_t wait)
{
    struct estimator *const estimator = estimator_of(route);

    if (wait != 0)
        os_sleep(wait);

    /* It sends no flush for a file that has not changed, and two for one that has. */
    if (os_file_system_type(fd) == BTRFS_SUPER_MAGIC)
        estimator->own_flushes += os_syscall(SYS_utimensat, fd) == 0;

    const uint64_t began = os_now();

    estimator->own_flushes++;
    os_syscall(SYS_fdatasync, fd);

    const uint64_t latency = os_now() - began;

    if (latency < QUICKEST_FLUSH)
        estimator->own_flushes = 0;
    else
        chunks_note_flush(route, latency);
    return latency >= QUICKEST_FLUSH;
}

void disk_cache_after_write(struct call *call)
{
    const struct route *const route = &call->route;
    uint64_t wait = NEVER;
    struct stat status;

    if (domain_lock(&process.domain)) {
        wait = estimator_flush_due_in(estimator_of(route));
        domain_unlock(&process.domain);
    }

    if (wait == NEVER || call_is_urgent(call) || process_is_vfork_child() ||
        os_fstat(route->fd, &status) != 0 || !S_ISREG(status.st_mode) ||
        status.st_dev == useless_on)
        return;

    uint64_t pair = atomic_exchange(&parked, 0);
    struct stat own = {0};

    if (pair == 0 || os_fstat((int)(uint32_t)pair, &own) != 0 ||
        os_file_identity(&own) != own_identity || own.st_dev != status.st_dev) {
        close_own(pair);
        if ((uint64_t)status.st_size < LEAST_FILE)
            return;
        estimator_of(route)->own_flushes += 2;
        pair = pair_of(route->fd, open_beside(route->fd, status.st_dev));
        if ((uint32_t)pair != 0)
            chunks_note_flush(route, 0);
        else
            useless_on = status.st_dev;
    } else if (!flush(route, (int)(uint32_t)pair, wait)) {
        useless_on = status.st_dev;
    }

    uint64_t none = 0;

    if (useless_on == status.st_dev ||
        !atomic_compare_exchange_strong(&parked, &none, pair_of(route->fd, (int)(uint32_t)pair)))
        close_own((uint32_t)pair);
}

void disk_cache_note_flush(const struct route *route)
{
    estimator_of(route)->own_flushes +=
        route_class_has(route, CLASS_FLOODS_YIELD) ? 2 : 0; /* if it commits a journal */
}

void disk_cache_before_close(int fd)
{
    if (parked != 0 && parked >> 32 == (unsigned)fd && !process_is_vfork_child())
        close_own(atomic_exchange(&parked, 0));
}
