#include "os/reopen.h"

#include "os/clock.h"
#include "os/system.h"

enum {
    FILE_BUCKETS = 4093,
    /* The close may be one that a signal handler of this thread has interrupted. */
    MOST_POLLS = 100,
};

/* A lock sets the first and then reads the second, and a close does the reverse. So one of them
 * always sees the other. */
static _Atomic bool was_locked[FILE_BUCKETS];
static _Atomic unsigned closers;

void reopen_before_lock(int fd)
{
    was_locked[os_fd_identity(fd) % FILE_BUCKETS] = true;
    for (unsigned polls = 0; closers != 0 && polls < MOST_POLLS; polls++)
        os_sleep(MILLISECOND);
}

int reopen(const char *path)
{
    struct stat status;

    return os_stat(path, &status) == 0 && (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) &&
                   !was_locked[os_file_identity(&status) % FILE_BUCKETS]
               ? os_open(path, O_RDONLY, 0)
               : -1;
}

void reopen_close(int fd)
{
    const size_t bucket = os_fd_identity(fd) % FILE_BUCKETS;

    closers++;
    if (!was_locked[bucket])
        os_close(fd);
    closers--;
}

void reopen_after_fork(void)
{
    closers = 0;
}
