#include "process/bus_error.h"

#include "domain/shared.h"
#include "os/clock.h"
#include "process/process.h"

THREAD_LOCAL bool bus_error_is_unblocked;

static THREAD_LOCAL bool program_blocks_it;
static _Atomic bool is_guarded;
static void (*check_for_users)(void);
static _Atomic uint64_t check_at;

void bus_error_start(void)
{
    is_guarded = true;
}

bool bus_error_is_guarded(void)
{
    return is_guarded;
}

void bus_error_watch(void (*check)(void))
{
    check_for_users = check;
    bus_error_is_unblocked = false;
}

void bus_error_unblock_now(void)
{
    if (!is_guarded && check_for_users != NULL) {
        const uint64_t now = quick_now();

        if (now >= check_at) {
            check_for_users();
            check_at = now + BUS_ERROR_LEASE;
        }
        return;
    }
    bus_error_is_unblocked = true;
    if (is_guarded) {
        sigset_t blocked;

        /* A signal that is pending comes as soon as it is unblocked. */
        os_change_signal_mask(SIG_BLOCK, NULL, &blocked);
        program_blocks_it = sigismember(&blocked, SIGBUS) == 1;
        if (program_blocks_it)
            os_mask_signals(SIG_UNBLOCK, SIGNAL_BIT(SIGBUS));
    }
}

void bus_error_restore_mask(const sigset_t *signals)
{
    if (program_blocks_it)
        os_mask_signals(SIG_BLOCK, SIGNAL_BIT(SIGBUS));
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

bool bus_error_was_blocked(void)
{
    return program_blocks_it;
}

void bus_error_put_back(const siginfo_t *info, ucontext_t *interrupted)
{
    os_mask_signals(SIG_BLOCK, SIGNAL_BIT(SIGBUS));
    sigaddset(&interrupted->uc_sigmask, SIGBUS);
    bus_error_is_unblocked = program_blocks_it = false;
    if (info->si_code == SI_TKILL)
        os_syscall(SYS_rt_tgsigqueueinfo, os_pid(), os_thread_id(), SIGBUS, (long)info);
    else
        os_syscall(SYS_kill, os_pid(), SIGBUS);
}
