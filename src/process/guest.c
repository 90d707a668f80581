#include "process/guest.h"

#include "domain/shared.h"
#include "os/system.h"
#include "process/process.h"

void guest_before_change_of_user(uid_t user)
{
    struct domain *const domain = &process.domain;

    if (!process_is_active() || !domain->is_shared || domain->guest_fd != 0 || user == 0 ||
        user == (uid_t)-1 || os_user() != 0)
        return;

    const int fd = shared_admit_guest(domain, process.domain_path, process.rules->job != 0);

    if (fd > 0 && !process_is_vfork_child())
        domain->guest_fd = fd;
}

bool guest_fd_within(unsigned first, unsigned last, unsigned *fd)
{
    *fd = (unsigned)process.domain.guest_fd;
    /* The program may have put a file of its own there with dup2. */
    return *fd != 0 && *fd >= first && *fd <= last &&
           os_fd_identity((int)*fd) == process.domain.identity;
}

void guest_before_exec(void)
{
    unsigned fd;

    if (guest_fd_within(0, UINT_MAX, &fd))
        os_syscall(SYS_fcntl, fd, F_SETFD, 0);
}
