/* Every way to set or ask for a signal handler, and the signal mask. */
#include "process/bus_error.h"
#include "process/next.h"
#include "process/signals.h"
#include "process/touch.h"

#define ACTION_HOOK(name)                                                                          \
    HOOK(int, name, (int number, const struct sigaction *action, struct sigaction *old))           \
    {                                                                                              \
        return signals_set_action(NEXT(name), number, action, old);                                \
    }

#define HANDLER_HOOK(name)                                                                         \
    HOOK(sighandler_t, name, (int number, sighandler_t handler))                                   \
    {                                                                                              \
        return signals_set_handler(NEXT(name), number, handler);                                   \
    }

#define MASK_HOOK(name)                                                                            \
    HOOK(int, name, (int how, const sigset_t *signals, sigset_t *old))                             \
    {                                                                                              \
        bus_error_restore_mask(how != SIG_UNBLOCK ? signals : NULL);                               \
        touch_distrust();                                                                          \
        return NEXT(name)(how, signals, old);                                                      \
    }

/* clang-format off */
MASK_HOOK(sigprocmask)
MASK_HOOK(pthread_sigmask)
ACTION_HOOK(sigaction)
ACTION_HOOK(__sigaction)
HANDLER_HOOK(signal)
HANDLER_HOOK(bsd_signal)
HANDLER_HOOK(ssignal)
HANDLER_HOOK(sysv_signal)
HANDLER_HOOK(__sysv_signal)
HANDLER_HOOK(sigset)
