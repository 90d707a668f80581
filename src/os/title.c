#include "os/title.h"

#include "os/system.h"

#include <string.h>
#include <sys/prctl.h>

void title_set(const char *name)
{
    const int fd = os_open("/proc/self/cmdline", O_RDONLY, 0);
    char buffer[1024];
    size_t length = 0;

    for (long more; (more = os_syscall(SYS_read, fd, (long)buffer, sizeof buffer)) > 0;)
        length += (size_t)more;
    os_close(fd);
    os_syscall(SYS_prctl, PR_SET_NAME, (long)name);
    if (length > 0) {
        memset(program_invocation_name, 0, length);
        memcpy(program_invocation_name, name, strnlen(name, length - 1));
    }
}
