#include "sched/cache_flush.h"

#include "os/log.h"
#include "process/process.h"

#include <string.h>

#define CALIBRATION_INTERVAL SECOND

enum {
    NO_FD = -1,
};

/* `is_taken` guards changes to all but `anchor`. */
static _Atomic bool is_taken;
static _Atomic int anchor = NO_FD; /* the program's descriptor that ours goes with */
static _Atomic int own_fd = NO_FD;
static uint64_t own_identity;
static uint16_t own_device;
static uint64_t calibrate_at;

static bool is_still_open(void)
{
    return own_fd != NO_FD && os_fd_identity(own_fd) == own_identity;
}

static void close_own(void)
{
    if (is_still_open())
        os_close(own_fd);
    own_fd = NO_FD;
}

static void let_go(void)
{
    do {
        if (anchor == NO_FD)
            close_own();
        is_taken = false;
        /* A close may have come in between, and found it taken. */
    } while (anchor == NO_FD && own_fd != NO_FD && !atomic_exchange(&is_taken, true));
}

/* Kept apart for its large buffer. */
__attribute__((noinline)) static void open_beside(const struct route *route)
{
    char path[PATH_MAX];
    struct stat theirs = {0};
    struct stat ours = {0};

    anchor = route->fd;
    own_device = route->state.device;

    char *const slash = os_fd_path(route->fd, path, sizeof path) ? strrchr(path, '/') : NULL;

    if (slash == NULL || !route_is_current(route, &theirs) || !S_ISREG(theirs.st_mode))
        return;
    slash[1] = '\0';

    const int fd = os_open(path, O_TMPFILE | O_WRONLY | O_EXCL, 0);

    if (fd < 0)
        return;
    os_fstat(fd, &ours);
    own_identity = os_file_identity(&ours);
    own_fd = (int)os_syscall(SYS_fcntl, fd, F_DUPFD_CLOEXEC, HIGH_FD);
    own_fd = own_fd >= 0 ? own_fd : NO_FD;
    os_close(fd);
}

static uint64_t flush(struct write_cache *cache)
{
    const uint64_t began = os_now();

    cache->own_flushes++;
    os_syscall(SYS_fdatasync, own_fd);
    return os_now() - began;
}

void cache_flush_if_due(const struct route *route)
{
    struct write_cache *const cache =
        &device_at(process_scheduler(), route->lane)->yielder.write_cache;

    if (!write_cache_claim_flush(cache) || process_is_vfork_child() ||
        atomic_exchange(&is_taken, true))
        return;
    if (own_device != route->state.device || !is_still_open()) {
        close_own();
        open_beside(route);
    }
    if (own_fd == NO_FD) {
        WARN_ONCE("cannot make a file beside the one that is being written, so others' commits may "
                  "wait for the disk's cache; allow writing in that directory");
    } else {
        flush(cache);
        if (os_now() >= calibrate_at) {
            /* The first may find the last of our writes. */
            const uint64_t first = flush(cache);

            cache->empty_flush = min_u64(first, flush(cache));
            calibrate_at = os_now() + CALIBRATION_INTERVAL;
        }
    }
    let_go();
}

void cache_flush_before_close(int fd)
{
    if (anchor != fd || process_is_vfork_child())
        return;
    anchor = NO_FD;
    if (!atomic_exchange(&is_taken, true))
        let_go();
}

void cache_flush_after_fork(void)
{
    anchor = NO_FD;
    let_go();
}
