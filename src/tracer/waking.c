#include "tracer/waking.h"

#include "os/clock.h"

#include <pthread.h>
#include <setjmp.h>
#include <sys/wait.h>
#include <unistd.h>

#define WAKE_SIGNAL SIGURG

static sigjmp_buf escape;
static volatile sig_atomic_t is_asleep;
static volatile sig_atomic_t was_woken;
static volatile sig_atomic_t is_asked_to_end;
static _Atomic uint64_t tick_period = SECOND;
static struct door *watched;
static pid_t main_thread;

static void on_signal(int number)
{
    is_asked_to_end |= number != WAKE_SIGNAL;
    was_woken = true;
    if (is_asleep) {
        is_asleep = false;
        siglongjmp(escape, 1);
    }
}

void waking_wake(void)
{
    tgkill(main_thread, main_thread, WAKE_SIGNAL);
}

static void *watch_door(void *unused)
{
    for (;;) {
        const uint32_t rings = watched->rings;

        waking_wake();
        os_futex_wait(&watched->rings, rings, os_now() + tick_period);
    }
    return unused;
}

bool waking_start(struct door *door)
{
    static const int numbers[] = {WAKE_SIGNAL, SIGHUP,  SIGINT,  SIGQUIT, SIGTERM,
                                  SIGUSR1,     SIGUSR2, SIGALRM, SIGXCPU, SIGPWR};
    pthread_t thread;
    sigset_t heard;

    watched = door;
    main_thread = getpid();
    sigemptyset(&heard);
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL, .sa_flags = SA_NOCLDSTOP}, NULL);
    for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++) {
        sigaddset(&heard, numbers[i]);
        sigaction(numbers[i],
                  &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_NODEFER},
                  NULL);
    }
    return pthread_create(&thread, NULL, watch_door, NULL) == 0 &&
           pthread_sigmask(SIG_UNBLOCK, &heard, NULL) == 0;
}

void waking_set_period(uint64_t period)
{
    if (period < atomic_exchange(&tick_period, period)) {
        watched->rings++;
        os_futex_wake(&watched->rings, INT32_MAX);
    }
}

bool waking_await(siginfo_t *report)
{
    report->si_pid = 0;
    if (sigsetjmp(escape, false) == 0) {
        is_asleep = true;
        if (!was_woken && os_syscall(SYS_waitid, P_ALL, 0, (long)report,
                                     WEXITED | WSTOPPED | WNOWAIT | (int)__WALL) != 0)
            os_syscall(SYS_ppoll, 0);
        is_asleep = false;
    }
    was_woken = false;
    return report->si_pid != 0;
}

bool waking_is_asked_to_end(void)
{
    return is_asked_to_end;
}
