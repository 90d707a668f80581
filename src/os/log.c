#include "os/log.h"

#include "os/system.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <unistd.h>

enum {
    MAX_LINE = 1024,
};

static enum log_level chosen_level = LOG_WARN;
static uint64_t stderr_identity;
static uint64_t stderr_generation;
static int log_fd = STDERR_FILENO;
static void (*log_sink)(const char *, size_t);

/* A new file often gets the inode number of one just deleted, but not its generation. Returns false
 * if a filter keeps us from asking. */
static bool read_generation(int fd, const struct stat *status, uint64_t *generation)
{
    *generation = 0;
    return !S_ISREG(status->st_mode) ||
           os_syscall(SYS_ioctl, fd, (long)FS_IOC_GETVERSION, (long)generation) != -ENOSYS;
}

bool log_is_stderr(int fd)
{
    struct stat status;
    uint64_t generation;

    return os_fstat(fd, &status) == 0 && os_file_identity(&status) == stderr_identity &&
           (!read_generation(fd, &status, &generation) || generation == stderr_generation);
}

void log_open(void)
{
    struct stat status;

    if (os_fstat(STDERR_FILENO, &status) == 0) {
        stderr_identity = os_file_identity(&status);
        read_generation(STDERR_FILENO, &status, &stderr_generation);
    }
}

void log_keep_open(void)
{
    if (log_fd != STDERR_FILENO || !log_is_stderr(STDERR_FILENO))
        return;

    /* Out of the way of the numbers that the program expects from open, if its limit allows. */
    long copy = os_syscall(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, HIGH_FD);

    if (copy < 0)
        copy = os_syscall(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    if (copy >= 0)
        log_fd = (int)copy;
}

void log_set_level(enum log_level level)
{
    chosen_level = level;
}

bool log_wants(enum log_level level)
{
    return level <= chosen_level;
}

void log_write(const char *text, size_t length)
{
    if (log_is_stderr(log_fd))
        os_write_harmlessly(log_fd, text, length);
    else if (log_sink != NULL)
        log_sink(text, length);
}

void log_set_sink(void (*sink)(const char *text, size_t length))
{
    log_sink = sink;
}

void log_line(enum log_level level, const char *format, ...)
{
    if (!log_wants(level))
        return;

    const int saved_errno = errno;
    struct text message = TEXT_OF_SIZE(MAX_LINE);
    struct text line = TEXT_OF_SIZE(MAX_LINE);

    TEXT_ADD_FORMAT(&message, format);
    text_add(&line, "rwsched: ");
    text_add_printable(&line, message.data);
    line.data[line.length] = '\n';
    log_write(line.data, line.length + 1);
    errno = saved_errno;
}
