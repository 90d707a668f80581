/* usage: first_thread signals|copies
 * The first thread is sent many signals while a second makes calls without pause, and so stops for
 * a tracer all the time. Prints how many things went otherwise than with no tracer.
 *
 *   signals   they are caught, and must reach the first thread as they were sent
 *   copies    they are ignored, and must not cut its copies short */
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    SIGNALS = 200,
    SIZE = 8 << 20,
};

static _Atomic int caught;
static _Atomic int faults;
static _Atomic pid_t sender;

static void on_signal(int number, siginfo_t *info, void *context)
{
    (void)number, (void)context;
    caught++;
    faults += info->si_code != SI_USER || info->si_pid != sender || info->si_errno != 0;
    faults += gettid() != getpid();
}

static void *make_calls(void *unused)
{
    while (getppid() != 0) {
    }
    return unused;
}

int main(int argc, char **argv)
{
    static char data[SIZE];
    const bool copies = argc > 1 && strcmp(argv[1], "copies") == 0;
    const int from = open("from", O_RDWR | O_CREAT | O_TRUNC, 0644);
    const int to = open("to", O_RDWR | O_CREAT | O_TRUNC, 0644);
    int start[2];

    sigaction(SIGUSR1,
              &(struct sigaction){.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_NODEFER},
              NULL);
    /* Under a size limit, a copy goes whole. */
    if (setrlimit(RLIMIT_FSIZE, &(struct rlimit){SIZE, SIZE}) != 0 ||
        write(from, data, SIZE) != SIZE || pipe(start) != 0)
        return 2;
    sender = fork();
    for (int i = 0; sender == 0 && i < SIGNALS && (i > 0 || read(start[0], data, 1) == 1); i++) {
        usleep(3000);
        kill(getppid(), copies ? SIGWINCH : SIGUSR1);
    }
    if (sender == 0)
        return 0;
    if (pthread_create(&(pthread_t){0}, NULL, make_calls, NULL) != 0 ||
        write(start[1], data, 1) != 1)
        return 2;
    while (waitpid(sender, NULL, copies ? WNOHANG : 0) != sender) {
        if (copies)
            faults += copy_file_range(from, &(off_t){0}, to, &(off_t){0}, SIZE, 0) != SIZE;
    }
    printf("%d\n", faults);
    return !copies && caught < SIGNALS / 10;
}
