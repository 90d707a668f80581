#include "supervisor/workers.h"

#include "os/clock.h"
#include "os/system.h"
#include "process/signals.h"
#include "supervisor/procfs.h"
#include "supervisor/serving.h"
#include "supervisor/traps.h"

#include <pthread.h>
#include <sys/ioctl.h>

#define STACK_SIZE (256 * KIB)
#define SWEEP_INTERVAL (500 * MILLISECOND)

static struct board *shared;
static pthread_mutex_t receiving;
static _Atomic size_t worker_count; /* changed by the receiver */
static _Atomic size_t idle_count;

static bool start_thread(void *(*function)(void *), void *argument)
{
    pthread_attr_t attributes;
    pthread_t thread;

    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);

    const bool is_started = pthread_create(&thread, &attributes, function, argument) == 0;

    pthread_attr_destroy(&attributes);
    return is_started;
}

static void *work(void *slot);

static bool add_worker(void)
{
    if (worker_count == MAX_WORKERS)
        return false;
    idle_count++;
    if (start_thread(work, &shared->traps[worker_count++]))
        return true;
    worker_count--;
    idle_count--;
    return false;
}

static void answer(struct seccomp_notif *trap, const struct service *service)
{
    if (service->answer != 0)
        traps_answer(LISTENER_FD, trap, service->answer);
    else
        traps_let_go(LISTENER_FD, trap);
    *trap = (struct seccomp_notif){0};
}

static void receive_until_one_may_wait(struct seccomp_notif *trap, struct service *service)
{
    for (;;) {
        /* This fails at once if the call was interrupted, or nobody has the filter any more. */
        if (ioctl(LISTENER_FD, SECCOMP_IOCTL_NOTIF_RECV, trap) != 0)
            continue;
        if (serving_begin(trap, service))
            return;
        answer(trap, service);
    }
}

static void *work(void *slot)
{
    struct seccomp_notif *const trap = slot;

    for (;;) {
        struct service service;

        pthread_mutex_lock(&receiving);
        receive_until_one_may_wait(trap, &service);
        if (--idle_count == 0)
            add_worker();
        pthread_mutex_unlock(&receiving);
        serving_finish(trap, &service);
        idle_count++;
        answer(trap, &service);
    }
    return NULL;
}

static void *sweep(void *unused)
{
    for (;;) {
        os_sleep(SWEEP_INTERVAL);
        serving_sweep();
    }
    return unused;
}

bool workers_start(struct board *board)
{
    /* This process may be a copy of an earlier supervisor. */
    shared = board;
    worker_count = idle_count = 0;
    pthread_mutex_init(&receiving, NULL);
    serving_start(board);
    return start_thread(sweep, NULL) && add_worker();
}

static bool is_told_to_stop(pid_t thread)
{
    const uint64_t stops = 1U << (SIGINT - 1) | 1U << (SIGTERM - 1);
    char status[4096];

    procfs_read(procfs_path(thread, "status", -1), status, sizeof status);
    return ((procfs_field(status, "\nSigPnd:", 16) | procfs_field(status, "\nShdPnd:", 16)) &
            ~procfs_field(status, "\nSigBlk:", 16) & stops) != 0;
}

void workers_look_for_signals(void)
{
    for (size_t i = 0; i < worker_count; i++) {
        const pid_t thread = (pid_t) * (volatile const uint32_t *)&shared->traps[i].pid;

        if (thread != 0 && is_told_to_stop(thread))
            signals_interruptions++;
    }
}
