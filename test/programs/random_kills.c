/* A writer is killed at a random moment. How far it got is a matter of timing, but what it leaves
 * is always the start of what it meant to write, with the file offset at the end of that. */
#include "programs/random_calls.h"

#include <signal.h>
#include <sys/sendfile.h>
#include <sys/wait.h>

static _Noreturn void write_until_killed(int fd, size_t way, size_t length)
{
    const int from = open("constant", O_RDONLY);

    for (size_t done = 0; done + length <= FILE_SIZE; done += length) {
        const struct iovec halves[] = {{constant + done, PAGE},
                                       {constant + done + PAGE, length - PAGE}};
        const ssize_t result = way == 0   ? write(fd, constant + done, length)
                               : way == 1 ? writev(fd, halves, 2)
                                          : sendfile(fd, from, NULL, length);

        if (result != (ssize_t)length)
            break;
    }
    for (;;)
        pause();
}

void random_kill(struct worker *worker)
{
    const size_t way = below(worker, 3);
    const size_t length = (1 + below(worker, 8)) * 256 * KB;
    const unsigned delay = (unsigned)below(worker, 30);
    const int signal_number = one_in(worker, 2) ? SIGKILL : SIGTERM;
    const bool shares_offset = !one_in(worker, 3);
    const bool is_direct = one_in(worker, 2);
    char name[16];

    (void)snprintf(name, sizeof name, "%zu.killed", worker->index);

    const int fd = make_file(name, 0, O_RDWR);

    /* Not every file system has direct I/O. */
    if (is_direct)
        fcntl(fd, F_SETFL, O_DIRECT);

    const pid_t child = fork();

    if (child == 0)
        write_until_killed(shares_offset ? fd : open(name, fcntl(fd, F_GETFL)), way, length);
    require(child > 0, "fork");
    sleep_ms(delay);
    kill(child, signal_number);
    while (waitpid(child, NULL, 0) != child) {
    }

    const size_t size = file_size(name);
    const bool is_a_start = file_holds(name, 0, constant, size);

    errno = EDOM;
    note(worker, "a killed writer's bytes are right", is_a_start, NULL);
    note(worker, "its offset is past them by",
         shares_offset ? lseek(fd, 0, SEEK_CUR) - (off_t)size : 0, NULL);
    close(fd);
}
