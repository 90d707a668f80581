#include "cache/tails.h"

#include "os/clock.h"
#include "os/reopen.h"
#include "process/process.h"

/* Tails wait until there are so many bytes of newer ones. */
#define LAG (8 * MIB)
/* At its end, a process waits this long for those that are worth it. */
#define PATIENCE (200 * MILLISECOND)
#define WORTH_WAITING (512 * KIB)

enum {
    TAILS = 64,
    LONGEST_PATH = 488,
};

static struct tail {
    uint64_t identity;
    struct range range;
    char path[LONGEST_PATH];
} tails[TAILS];
static size_t oldest;
static size_t count;
static uint64_t bytes;
/* Whoever finds it taken does without. */
static atomic_flag is_locked = ATOMIC_FLAG_INIT;

static void drop_oldest(uint64_t deadline)
{
    const struct tail *const tail = &tails[oldest];
    const int fd = reopen(tail->path);
    const bool is_same = os_fd_identity(fd) == tail->identity;

    oldest = (oldest + 1) % TAILS;
    count--;
    bytes -= range_length(tail->range);
    while (is_same && os_now() < deadline && residency_of(fd, tail->range).in_writeback != 0)
        os_sleep(MILLISECOND);
    if (is_same && residency_of(fd, tail->range).dirty == 0)
        residency_drop(fd, tail->range);
    reopen_close(fd);
}

void tails_add(int fd, uint64_t identity, struct range range)
{
    const struct residency left = residency_of(fd, range);

    if ((left.is_known && left.cached == 0) || atomic_flag_test_and_set(&is_locked))
        return;
    while (count == TAILS ||
           (count != 0 && bytes - range_length(tails[oldest].range) + range_length(range) >= LAG))
        drop_oldest(os_now() + PATIENCE / 8);

    struct tail *const tail = &tails[(oldest + count) % TAILS];

    tail->identity = identity;
    tail->range = range;
    if (os_fd_path(fd, tail->path, sizeof tail->path)) {
        count++;
        bytes += range_length(range);
    }
    atomic_flag_clear(&is_locked);
}

void tails_note_rename(int at, const char *path)
{
    if (count == 0 || process_is_vfork_child() || atomic_flag_test_and_set(&is_locked))
        return;

    const int fd = (int)os_syscall(SYS_openat, at, (long)path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    const uint64_t identity = os_fd_identity(fd);

    for (size_t i = 0; fd >= 0 && i < TAILS; i++) {
        if (tails[i].identity == identity)
            os_fd_path(fd, tails[i].path, sizeof tails[i].path);
    }
    os_close(fd);
    atomic_flag_clear(&is_locked);
}

void tails_before_exit(void)
{
    if (count == 0 || process_is_vfork_child() || atomic_flag_test_and_set(&is_locked))
        return;
    for (const uint64_t deadline = bytes >= WORTH_WAITING ? os_now() + PATIENCE : 0; count != 0;)
        drop_oldest(deadline);
    atomic_flag_clear(&is_locked);
}

void tails_after_fork(void)
{
    count = 0;
    bytes = 0;
    atomic_flag_clear(&is_locked);
}
