#include "process/bus_error.h"

#include "domain/shared.h"
#include "process/process.h"

THREAD_LOCAL bool bus_error_is_unblocked;

static THREAD_LOCAL bool program_blocks_it;
static bool is_guarded;

void bus_error_start(void)
{
    is_guarded = true;
    bus_error_unblock_now();
}

bool bus_error_is_guarded(void)
{
    return is_guarded;
}

static bool change_mask(int how)
{
    sigset_t only;
    sigset_t old;

    sigemptyset(&old);
    sigemptyset(&only);
    sigaddset(&only, SIGBUS);
    os_change_signal_mask(how, &only, &old);
    return sigismember(&old, SIGBUS) == 1;
}

void bus_error_unblock_now(void)
{
    if (is_guarded)
        program_blocks_it = change_mask(SIG_UNBLOCK);
    bus_error_is_unblocked = true;
}

void bus_error_restore_mask(const sigset_t *signals)
{
    if (program_blocks_it)
        change_mask(SIG_BLOCK);
    if (is_guarded && (program_blocks_it || (signals != NULL && sigismember(signals, SIGBUS))))
        bus_error_is_unblocked = program_blocks_it = false;
}

bool bus_error_repair(const siginfo_t *info)
{
    if (info == NULL || info->si_code != BUS_ADRERR || !shared_repair_fault(info->si_addr))
        return false;
    process_stop_scheduling(
        "the domain's file has been truncated; remove the domain, and restart its members");
    return true;
}

bool bus_error_was_blocked(const siginfo_t *info)
{
    return program_blocks_it && info != NULL && info->si_code > 0;
}
