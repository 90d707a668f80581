/* usage: bystander SEED [retry]
 * Makes seeded rounds of the calls that a signal spoils, until there is a file called "stop". Each
 * must give what it gives with no tracer, or the status is 1. With "retry", one may fail with EINTR
 * or return short, as after SIGSTOP, but the data must still be right. */
#include "support/random.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    SIZE = 1 << 20,
    BATCH = 32,
    KERNEL_RESTART = 512,
};

enum way {
    BY_WRITE,
    BY_WRITEV,
    BY_SENDMSG,
    BY_SENDFILE,
    BY_COPY,
    WAYS,
};

static char data[SIZE];
static char received[SIZE];
static bool retries;
static int source;

static void expect(const char *what, long got, long wanted)
{
    if (got == wanted || (retries && got < 0 && errno == EINTR))
        return;
    printf("%s gave %ld (%s), and not %ld\n", what, got, strerror(errno), wanted);
    exit(1);
}

/* Returns how much has been moved now. */
static size_t advance(const char *what, long got, size_t done)
{
    if (!retries || got <= 0)
        expect(what, got, (long)(SIZE - done));
    return done + (got > 0 ? (size_t)got : 0);
}

static void send_all(int fd, enum way way)
{
    for (size_t done = 0; done < SIZE;) {
        const size_t left = SIZE - done;
        struct iovec halves[] = {{data + done, left / 3},
                                 {data + done + left / 3, left - left / 3}};
        off_t offset = (off_t)done;

        done = advance("a write",
                       way == BY_WRITE    ? write(fd, data + done, left)
                       : way == BY_WRITEV ? writev(fd, halves, 2)
                       : way == BY_SENDMSG
                           ? sendmsg(fd, &(struct msghdr){.msg_iov = halves, .msg_iovlen = 2}, 0)
                       : way == BY_SENDFILE ? sendfile(fd, source, &offset, left)
                                            : copy_file_range(source, &offset, fd, NULL, left, 0),
                       done);
    }
}

static void drain_slowly(int fd)
{
    size_t done = 0;

    for (long got; (got = read(fd, received + done, (SIZE - done) / 4 + 1)) > 0; usleep(100))
        done += (size_t)got;
    _exit(done != SIZE || memcmp(received, data, SIZE) != 0);
}

static void reap(pid_t child)
{
    int status = -1;

    expect("waitpid", waitpid(child, &status, 0), child);
    errno = 0;
    expect("a child", status, 0);
}

static void stream(enum way way, bool is_socket)
{
    int ends[2];

    expect("a pair", is_socket ? socketpair(AF_UNIX, SOCK_STREAM, 0, ends) : pipe(ends), 0);

    const pid_t child = fork();

    close(ends[child == 0]);
    if (child == 0 && (!is_socket || way != BY_WRITE))
        drain_slowly(ends[0]);
    for (size_t done = 0; child == 0 && done < SIZE;)
        done = advance("recv", recv(ends[0], received + done, SIZE - done, MSG_WAITALL), done);
    if (child == 0)
        _exit(memcmp(received, data, SIZE) != 0);
    send_all(ends[1], way);
    close(ends[1]);
    reap(child);
}

/* A recvmmsg that a signal cuts leaves the kernel's ERESTARTSYS for the next call to find. */
static void transfer_batch(int fd, bool sends)
{
    struct iovec segments[BATCH];
    struct mmsghdr messages[BATCH];

    for (size_t i = 0; i < BATCH; i++) {
        segments[i] = (struct iovec){(sends ? data : received) + i * (SIZE / BATCH), SIZE / BATCH};
        messages[i] = (struct mmsghdr){{.msg_iov = &segments[i], .msg_iovlen = 1}, 0};
    }
    for (unsigned done = 0; done < BATCH;) {
        const int got = sends ? sendmmsg(fd, messages + done, BATCH - done, 0)
                              : recvmmsg(fd, messages + done, BATCH - done, 0, NULL);

        if (got < 0 && errno == KERNEL_RESTART)
            errno = EINTR;
        if (!retries || got <= 0)
            expect("a batch", got, BATCH - done);
        done += got > 0 ? (unsigned)got : 0;
    }
}

static void pass_messages(void)
{
    int ends[2];

    expect("a pair", socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends), 0);
    memset(received, 0, SIZE);

    const pid_t child = fork();

    close(ends[child == 0]);
    transfer_batch(ends[child != 0], child != 0);
    if (child == 0)
        _exit(memcmp(received, data, SIZE) != 0);
    close(ends[1]);
    reap(child);
}

static void use_file(enum way way)
{
    const int fd = open("copy", O_RDWR | O_CREAT | O_TRUNC, 0644);

    expect("open", fd < 0 ? -1 : 0, 0);
    send_all(fd, way);
    memset(received, 0, SIZE);
    for (size_t done = 0; done < SIZE;)
        done = advance("pread", pread(fd, received + done, SIZE - done, (off_t)done), done);
    expect("pwritev", pwritev(fd, (struct iovec[]){{data + 1, 9}, {data + 10, SIZE - 10}}, 2, 1),
           SIZE - 1);
    errno = 0;
    expect("the file", memcmp(received, data, SIZE), 0);
    expect("its size", lseek(fd, 0, SEEK_END), SIZE);
    close(fd);
}

/* The child's end is a signal that is ignored. */
static void *wait_in_vain(void *unused)
{
    const pid_t child = fork();
    const int poller = epoll_create1(0);
    sigset_t none;
    int ends[2];

    if (child == 0) {
        closefrom(STDERR_FILENO + 1);
        _exit(usleep(1000));
    }
    sigemptyset(&none);
    expect("epoll_wait", epoll_wait(poller, &(struct epoll_event){0}, 1, 3), 0);
    expect("poll", poll(NULL, 0, 1), 0);
    expect("sigtimedwait",
           sigtimedwait(&none, NULL, &(struct timespec){0, 2000000}) < 0 && errno == EAGAIN ? 0
                                                                                            : -1,
           0);
    expect("a pair", socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 2000},
               sizeof(struct timeval));
    expect("a read with a time-out", read(ends[0], &(char){0}, 1) < 0 && errno == EAGAIN ? 0 : -1,
           0);
    close(ends[0]);
    close(ends[1]);
    close(poller);
    reap(child);
    return unused;
}

static void fill(enum way way)
{
    const int zeros = open("/dev/zero", O_RDONLY);

    for (size_t done = 0; done < SIZE;)
        done = advance("a fill",
                       way == BY_WRITE    ? getrandom(received + done, SIZE - done, 0)
                       : way == BY_WRITEV ? pread(zeros, received + done, SIZE - done, 0)
                                          : read(zeros, received + done, SIZE - done),
                       done);
    close(zeros);
}

/* As a container's filter would, it objects to a call that a tracer has cancelled. */
static void forbid_unknown_calls(void)
{
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, 1000, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };

    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    expect("a filter", prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, steps}),
           0);
}

int main(int argc, char **argv)
{
    uint64_t state = argc > 1 ? strtoull(argv[1], NULL, 10) : 1;
    pthread_t thread;

    retries = argc > 2;
    forbid_unknown_calls();
    for (size_t i = 0; i < SIZE; i++)
        data[i] = (char)random_next(&state);
    source = open("source", O_RDWR | O_CREAT | O_TRUNC, 0644);
    send_all(source, BY_WRITE);
    while (access("stop", F_OK) != 0) {
        const enum way way = (enum way)random_between(&state, 0, WAYS - 1);
        const bool has_thread = random_next(&state) % 2 == 0;

        errno = 0;
        expect("a thread", has_thread ? pthread_create(&thread, NULL, wait_in_vain, NULL) : 0, 0);
        if (way != BY_COPY)
            stream(way, way >= BY_SENDMSG || random_next(&state) % 2 == 0);
        if (way != BY_SENDMSG)
            use_file(way);
        else
            pass_messages();
        fill(way);
        if (has_thread)
            pthread_join(thread, NULL);
        else
            wait_in_vain(NULL);
    }
    return 0;
}
