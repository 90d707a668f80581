#include "inspect/voice.h"

#include "inspect/procfs.h"
#include "os/log.h"
#include "os/system.h"

#include <syslog.h>
#include <unistd.h>

static _Atomic pid_t speaker;
static _Atomic int kept = -1;

static void speak(const char *text, size_t length)
{
    int fd = kept >= 0 ? dup(kept) : procfs_borrow(speaker, STDERR_FILENO);

    if (fd < 0)
        fd = os_open(procfs_path(speaker, "fd/", STDERR_FILENO).text, O_WRONLY | O_APPEND, 0);
    if (log_is_stderr(fd))
        os_write_harmlessly(fd, text, length);
    else
        syslog(LOG_WARNING, "%.*s", (int)length, text);
    close(fd);
}

void voice_use(pid_t pid)
{
    if (atomic_exchange(&speaker, pid) == 0)
        log_set_sink(speak);
}

void voice_keep(pid_t pid)
{
    close(atomic_exchange(&kept, pid != 0 ? procfs_borrow(pid, STDERR_FILENO) : -1));
}
