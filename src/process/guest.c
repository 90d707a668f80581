#include "process/guest.h"

#include "domain/shared.h"
#include "os/clock.h"
#include "os/system.h"
#include "process/bus_error.h"
#include "process/process.h"
#include "process/signals.h"

void guest_before_change_of_user(uid_t user)
{
    struct domain *const domain = &process.domain;

    if (!process_is_active() || !domain->is_shared || domain->guest_fd != 0 || user == 0 ||
        user == (uid_t)-1 || os_user() != 0)
        return;

    const int fd = shared_admit_guest(domain, process.domain_path, process.rules->job != 0);

    if (!bus_error_is_guarded())
        os_sleep(2 * BUS_ERROR_LEASE);
    if (process_is_vfork_child())
        return;
    signals_guard_region();
    if (fd > 0)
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

/* Any member of a named domain of root's may let a user in at any time. */
void guest_guard_before_joining(const char *name, const char *group)
{
    struct address address;
    struct rules_error why;

    if (name != NULL && shared_address(name, NULL, &address, &why) &&
        (group != NULL || (os_user() == 0 && !shared_is_private(name)) ||
         shared_has_other_users(address.path)))
        signals_guard_region();
}

static void check_for_guests(void)
{
    if (process.domain.guest_fd != 0 || shared_has_other_users(process.domain_path))
        signals_guard_region();
}

void guest_guard_after_joining(void)
{
    if (!process.domain.is_shared || process.domain.is_single_user)
        return;
    bus_error_watch(check_for_guests);
    bus_error_unblock();
}
