#include "cli/witness.h"

#include "os/system.h"
#include "os/title.h"

#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* systemd signals the main process first, and then the others one by one. */
#define PATIENCE (100 * MILLISECOND)

static _Noreturn void watch(enum witness_place place, int reports, pid_t parent)
{
    sigset_t all;

    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    /* `pkill rwsched` and `pkill -f` must not find it, or their signal would look like a group's.
     */
    title_set("signal-witness");
    /* Whoever reads the command's output must see its end when the command closes it. */
    dup2(reports, STDIN_FILENO);
    closefrom(STDOUT_FILENO);
    while (getppid() == parent) {
        siginfo_t info;

        if (sigwaitinfo(&all, &info) > 0 && info.si_code != SI_KERNEL &&
            write(STDIN_FILENO, &(struct sighting){os_now(), info.si_pid, info.si_signo, place},
                  sizeof(struct sighting)) < 0 &&
            errno != EAGAIN)
            break;
    }
    _exit(0);
}

void witnesses_start(struct witnesses *witnesses)
{
    const pid_t parent = getpid();
    int ends[2];

    *witnesses = (struct witnesses){.reports = -1};
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return;
    witnesses->reports = ends[0];
    for (enum witness_place place = 0; place < WITNESS_PLACES; place++) {
        const pid_t pid = witnesses->pids[place] = fork();

        if (pid == 0)
            watch(place, ends[1], parent);
        if (pid > 0 && place == IN_ITS_OWN_GROUP)
            setpgid(pid, pid);
    }
    close(ends[1]);
}

bool witnesses_saw(struct witnesses *witnesses, const siginfo_t *info, pid_t command)
{
    const enum witness_place place =
        getpgid(command) == getpgrp() ? IN_OUR_GROUP : IN_ITS_OWN_GROUP;
    const struct sighting *const latest = &witnesses->latest[place][info->si_signo];
    const uint64_t arrived = os_now();

    for (uint64_t now = arrived; witnesses->pids[place] > 0 && now < arrived + PATIENCE;
         now = os_now()) {
        struct sighting sighting;
        ssize_t length;

        while ((length = read(witnesses->reports, &sighting, sizeof sighting)) == sizeof sighting)
            witnesses->latest[sighting.place][sighting.number] = sighting;
        if (latest->sender == info->si_pid && latest->at + PATIENCE > arrived)
            return true;
        if (length == 0)
            break;
        poll(&(struct pollfd){witnesses->reports, POLLIN, 0}, 1,
             (int)divide_up(arrived + PATIENCE - now, MILLISECOND));
    }
    return false;
}

void witnesses_end(struct witnesses *witnesses)
{
    for (size_t place = 0; place < WITNESS_PLACES; place++) {
        if (witnesses->pids[place] > 0 && kill(witnesses->pids[place], SIGKILL) == 0)
            waitpid(witnesses->pids[place], NULL, 0);
    }
    if (witnesses->reports >= 0)
        close(witnesses->reports);
}
