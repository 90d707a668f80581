#include "process/signals.h"

#include "os/filter.h"
#include "os/system.h"
#include "process/bus_error.h"
#include "process/next.h"
#include "process/process.h"
#include "process/touch.h"

#include <errno.h>

DECLARE_NEXT(int, sigaction, (int, const struct sigaction *, struct sigaction *));

typedef void full_handler(int, siginfo_t *, void *);

/* The kernel passes three arguments to either kind. */
union handler {
    sighandler_t plain;
    full_handler *full;
};

_Atomic uint32_t signals_interruptions;

static struct {
    _Atomic(full_handler *) handler;
    _Atomic int info_flag; /* SA_SIGINFO, if the program asked for it */
} theirs[_NSIG];

static _Atomic bool is_deferring;
static THREAD_LOCAL volatile unsigned depth;
static THREAD_LOCAL _Atomic uint64_t deferred;
static THREAD_LOCAL siginfo_t kept; /* si_signo is 0 if there is none */
static THREAD_LOCAL struct timespec wait_limit;

static bool asks_to_stop(int number)
{
    return number == SIGINT || number == SIGTERM;
}

static const int memory_faults[] = {SIGSEGV, SIGBUS};

static bool is_memory_fault(int number)
{
    return number == SIGSEGV || number == SIGBUS;
}

static bool is_watched(int number)
{
    /* A fault cannot wait, and abort() must not. */
    const uint64_t immediate = SIGNAL_BIT(SIGFPE) | SIGNAL_BIT(SIGILL) | SIGNAL_BIT(SIGTRAP) |
                               SIGNAL_BIT(SIGSYS) | SIGNAL_BIT(SIGABRT);

    if (is_memory_fault(number))
        return ((number == SIGBUS && bus_error_is_guarded()) ||
                (TOUCH_IS_POSSIBLE && is_deferring)) &&
               !process_is_vfork_child();
    return number > 0 && number < _NSIG && !(immediate & SIGNAL_BIT(number)) &&
           (asks_to_stop(number) || is_deferring) && process_is_active() &&
           !process_is_vfork_child();
}

static full_handler relay;

/* The kernel has just removed a handler that runs only once, and kept its flags. */
static void rearm(int number)
{
    struct sigaction action;

    if (filter_allows(SYS_rt_sigaction, number) && NEXT(sigaction)(number, NULL, &action) == 0 &&
        action.sa_handler == SIG_DFL && ((unsigned)action.sa_flags & SA_RESETHAND)) {
        action.sa_sigaction = relay;
        NEXT(sigaction)(number, &action, NULL);
    }
}

static bool send_again(const siginfo_t *info)
{
    return os_syscall(SYS_rt_tgsigqueueinfo, os_pid(), os_thread_id(), info->si_signo,
                      (long)info) == 0;
}

/* The signal is back, so it did not stay blocked: TSan, for one, calls handlers itself with a copy
 * of the context. To send it again now would go round for ever. */
static bool keep(const siginfo_t *info)
{
    const bool merges = kept.si_signo == info->si_signo && info->si_signo < SIGRTMIN;

    if (kept.si_signo != 0)
        return merges;
    kept = *info;
    rearm(info->si_signo);
    return true;
}

static void deliver_deferred(void)
{
    const uint64_t signals = atomic_exchange(&deferred, 0);
    const siginfo_t info = kept;

    kept.si_signo = 0;
    if (info.si_signo != 0)
        send_again(&info);
    os_mask_signals(SIG_UNBLOCK, signals);
}

/* Sends the signal to this thread again, and leaves it blocked. */
static bool defer_signal(int number, siginfo_t *info, ucontext_t *interrupted)
{
    const uint64_t bit = SIGNAL_BIT(number);

    if (deferred & bit)
        return keep(info);
    os_mask_signals(SIG_BLOCK, bit);
    if (!send_again(info))
        return false;
    rearm(number);
    sigaddset(&interrupted->uc_sigmask, number);
    deferred |= bit;
    wait_limit = (struct timespec){0};
    return true;
}

/* A fault at an address comes again, and the kernel kills a thread that blocks it then. */
static void die_on_return(int number, const siginfo_t *info, ucontext_t *interrupted)
{
    const bool comes_again = info != NULL && info->si_code > 0 && info->si_code != SI_KERNEL &&
                             !(number == SIGBUS && info->si_code == BUS_MCEERR_AO);

    if (filter_allows(SYS_rt_sigaction, number))
        NEXT(sigaction)(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    else if (interrupted != NULL)
        sigaddset(&interrupted->uc_sigmask, number);
    if (!comes_again)
        send_again(info != NULL ? info : &(siginfo_t){.si_signo = number});
}

/* Does what the kernel would have, unless the fault was ours. */
static void relay_fault(int number, siginfo_t *info, void *interrupted)
{
    const union handler handler = {.full = theirs[number].handler};
    const bool is_fault = info != NULL && info->si_code > 0;
    const bool is_bus_error = number == SIGBUS;
    const bool was_blocked = is_bus_error && bus_error_was_blocked();
    const int saved_errno = errno;

    if (touch_recover(info, interrupted) || (is_bus_error && bus_error_repair(info))) {
        rearm(number);
    } else if (was_blocked && !is_fault && info != NULL && interrupted != NULL) {
        bus_error_put_back(info, interrupted);
        rearm(number);
    } else if (handler.plain == SIG_DFL || (handler.plain == SIG_IGN && is_fault) || was_blocked) {
        die_on_return(number, info, interrupted);
    } else if (handler.plain != SIG_IGN) {
        /* NOLINTNEXTLINE(clang-analyzer-core.CallAndMessage): SIG_DFL is the null pointer */
        handler.full(number, info, interrupted);
        return;
    }
    errno = saved_errno;
}

static void relay(int number, siginfo_t *info, void *interrupted)
{
    touch_distrust();
    if (is_memory_fault(number)) {
        relay_fault(number, info, interrupted);
        return;
    }
    if (depth != 0 && info != NULL && info->si_signo == number && interrupted != NULL &&
        defer_signal(number, info, interrupted))
        return;
    if (asks_to_stop(number))
        signals_interruptions++;
    theirs[number].handler(number, info, interrupted);
}

static bool can_relay(int number, const struct sigaction *action)
{
    return (is_memory_fault(number) ||
            (action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN)) &&
           action->sa_sigaction != relay;
}

static struct sigaction relayed(int number, struct sigaction action)
{
    theirs[number].handler = action.sa_sigaction;
    theirs[number].info_flag = action.sa_flags & SA_SIGINFO;
    action.sa_sigaction = relay;
    action.sa_flags |= SA_SIGINFO;
    return action;
}

static void wrap_handler(int number)
{
    const int saved_errno = errno;
    struct sigaction action;

    if (is_watched(number) && filter_allows(SYS_rt_sigaction, number) &&
        NEXT(sigaction)(number, NULL, &action) == 0 && can_relay(number, &action)) {
        action = relayed(number, action);
        NEXT(sigaction)(number, &action, NULL);
    }
    errno = saved_errno;
}

int signals_set_action(sigaction_function *next, int number, const struct sigaction *action,
                       struct sigaction *old)
{
    full_handler *const old_handler = theirs[(unsigned)number % _NSIG].handler;
    const int old_info_flag = theirs[(unsigned)number % _NSIG].info_flag;
    struct sigaction ours;

    if (action != NULL && can_relay(number, action) && is_watched(number)) {
        ours = relayed(number, *action);
        action = &ours;
    }

    const int result = next(number, action, old);

    if (result == 0 && old != NULL && old->sa_sigaction == relay) {
        old->sa_sigaction = old_handler;
        old->sa_flags = (old->sa_flags & ~SA_SIGINFO) | old_info_flag;
    }
    return result;
}

/* libc chooses the flags, so the handler is wrapped afterwards. */
sighandler_t signals_set_handler(signal_function *next, int number, sighandler_t handler)
{
    union handler old = {.plain = next(number, handler)};

    if (old.full == relay)
        old.full = theirs[number].handler;
    wrap_handler(number);
    return old.plain;
}

void signals_guard_region(void)
{
    if (bus_error_is_guarded())
        return;
    bus_error_start();
    wrap_handler(SIGBUS);
    bus_error_unblock_now();
}

bool signals_faults_reach_us(void)
{
    sigset_t blocked;

    sigfillset(&blocked);
    if (is_deferring)
        os_change_signal_mask(SIG_BLOCK, NULL, &blocked);
    for (size_t i = 0; i < ARRAY_LENGTH(memory_faults); i++) {
        const int number = memory_faults[i];
        struct sigaction action;

        if (sigismember(&blocked, number) || !filter_allows(SYS_rt_sigaction, number) ||
            NEXT(sigaction)(number, NULL, &action) != 0 || action.sa_sigaction != relay)
            return false;
    }
    return true;
}

void signals_before_exec(void)
{
    bus_error_restore_mask(NULL);
    touch_distrust();
    for (size_t i = 0; i < ARRAY_LENGTH(memory_faults); i++) {
        const union handler handler = {.full = theirs[memory_faults[i]].handler};

        /* exec keeps a signal ignored, but resets a handler. */
        if (handler.plain == SIG_IGN)
            NEXT(sigaction)(memory_faults[i], &(struct sigaction){.sa_handler = SIG_IGN}, NULL);
    }
}

void signals_after_exec(void)
{
    for (size_t i = 0; i < ARRAY_LENGTH(memory_faults); i++) {
        if ((union handler){.full = theirs[memory_faults[i]].handler}.plain == SIG_IGN)
            wrap_handler(memory_faults[i]);
    }
}

void signals_start(void)
{
    for (int number = 1; number < _NSIG; number++)
        wrap_handler(number);
}

void signals_start_deferring(void)
{
    if (!atomic_exchange(&is_deferring, true))
        signals_start();
}

void signals_defer(void)
{
    depth++;
    atomic_signal_fence(memory_order_seq_cst);
}

void signals_resume(void)
{
    atomic_signal_fence(memory_order_seq_cst);
    depth--;
    atomic_signal_fence(memory_order_seq_cst);
    if (depth == 0 && deferred != 0)
        deliver_deferred();
}

bool signals_are_deferred(void)
{
    return deferred != 0;
}

const struct timespec *signals_timeout(struct timespec timeout)
{
    wait_limit = timeout;
    atomic_signal_fence(memory_order_seq_cst);
    if (deferred != 0)
        wait_limit = (struct timespec){0};
    return &wait_limit;
}

unsigned signals_set_deferring(unsigned new_depth)
{
    const unsigned old_depth = depth;

    depth = new_depth;
    return old_depth;
}
