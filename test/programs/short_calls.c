/* usage: short_calls CASE [threaded]
 * Prints what some calls give that can return short, and a tracer must leave that as it is. Most
 * are on a socket, and are short for a reason of their own. The "late" ones meet an ignored signal.
 */
#include <errno.h>
#include <fcntl.h>
#include <libaio.h>
#include <liburing.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
    WANTED = 100,
    PAUSE_US = 100000,
    BATCH = 16,
    MESSAGE_SIZE = 64 << 10, /* a few of them fill a socket */
};

enum link {
    TCP,
    LOCAL_STREAM,
    LOCAL_MESSAGES,
};

static char data[8 << 20];

/* Returns one end of a new connection. A child runs `peer` on the other. */
static int connect_to(void (*peer)(int fd), enum link link)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct sockaddr *const name = (struct sockaddr *)&address;
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    int ends[2] = {socket(AF_INET, SOCK_STREAM, 0)};
    const int type = link == LOCAL_MESSAGES ? SOCK_SEQPACKET : SOCK_STREAM;

    if (link == TCP ? bind(listener, name, sizeof address) != 0 || listen(listener, 1) != 0 ||
                          getsockname(listener, name, &(socklen_t){sizeof address}) != 0 ||
                          connect(ends[0], name, sizeof address) != 0 ||
                          (ends[1] = accept(listener, NULL, NULL)) < 0
                    : socketpair(AF_UNIX, type, 0, ends) != 0)
        exit(2);
    if (fork() == 0) {
        close(STDOUT_FILENO);
        close(STDERR_FILENO);
        close(ends[0]);
        peer(ends[1]);
        _exit(0);
    }
    close(ends[1]);
    return ends[0];
}

static void trickle(int fd)
{
    for (int i = 0; i < WANTED && send(fd, data, 1, MSG_NOSIGNAL) == 1; i++)
        usleep(PAUSE_US / 10);
}

static void reset(int fd)
{
    send(fd, data, 1, 0);
    usleep(PAUSE_US);
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
}

static void stop_reading(int fd)
{
    recv(fd, data, 1, 0);
    usleep(PAUSE_US);
    shutdown(fd, SHUT_RD);
    while (recv(fd, data, sizeof data, 0) > 0) {
    }
    usleep(PAUSE_US);
}

static void note_signal(int number)
{
    (void)number;
}

static void stall(int fd)
{
    recv(fd, data, 1, 0);
    usleep(PAUSE_US);
    kill(getppid(), SIGALRM);
    usleep(PAUSE_US);
    while (recv(fd, data, sizeof data, 0) > 0) {
    }
}

static long transfer_descriptor(int fd, bool sends, size_t length, int *descriptors)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)] = "";
    struct msghdr message = {NULL, 0, &(struct iovec){data, length}, 1, control, sizeof control, 0};
    struct cmsghdr *const header = CMSG_FIRSTHDR(&message);

    *header = (struct cmsghdr){CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};

    const long result = sends ? sendmsg(fd, &message, 0) : recvmsg(fd, &message, MSG_WAITALL);

    *descriptors += message.msg_controllen != 0;
    return result;
}

static void pass_descriptors(int fd)
{
    for (int i = 0; i < 2; i++)
        transfer_descriptor(fd, true, 1, &(int){0});
}

/* The parent ignores the signal, which therefore reaches it only if it is traced. */
static void be_late(void)
{
    usleep(PAUSE_US);
    kill(getppid(), SIGWINCH);
    usleep(PAUSE_US);
}

static void pass_descriptor_late(int fd)
{
    send(fd, data, 1, 0);
    be_late();
    transfer_descriptor(fd, true, 1, &(int){0});
}

static void send_late(int fd)
{
    for (size_t length = 1; length <= BATCH + 1; length++) {
        send(fd, data, length, 0);
        if (length % (BATCH / 3) == 0)
            be_late();
    }
}

/* Answers whether all that came was a whole start of the data. */
static void receive_late(int fd)
{
    static char received[BATCH * MESSAGE_SIZE];
    size_t done = 0;

    be_late();
    for (long got; (got = recv(fd, received + done, sizeof received - done, 0)) > 0;)
        done += (size_t)got;
    send(fd, memcmp(received, data, done) == 0 ? "y" : "n", 1, 0);
}

/* Returns how many messages were moved. */
static int transfer_batch(int fd, bool sends, struct mmsghdr messages[BATCH])
{
    static struct iovec segments[BATCH];

    for (size_t i = 0; i < BATCH; i++) {
        segments[i] = (struct iovec){data + i * MESSAGE_SIZE, MESSAGE_SIZE};
        messages[i] = (struct mmsghdr){{.msg_iov = &segments[i], .msg_iovlen = 1}, 0};
    }
    return sends ? sendmmsg(fd, messages, BATCH, 0) : recvmmsg(fd, messages, BATCH, 0, NULL);
}

static void receive_batch(int fd)
{
    struct mmsghdr messages[BATCH];
    const int count = transfer_batch(fd, false, messages);

    for (int i = 0; i < count; i++)
        printf("%u bytes\n", messages[i].msg_len);

    const long next = recv(fd, data, MESSAGE_SIZE, 0);

    printf("then %ld: %s\n", next, next < 0 ? strerror(errno) : "");
}

/* On a stream it may end in the middle of a message, but must leave no gap. */
static void send_batch(enum link link)
{
    struct mmsghdr messages[BATCH];
    char verdict = 0;

    for (size_t i = 0; i < (size_t)BATCH * MESSAGE_SIZE; i++)
        data[i] = (char)(i % 251);

    const int fd = connect_to(receive_late, link);
    const int count = transfer_batch(fd, true, messages);

    shutdown(fd, SHUT_WR);
    recv(fd, &verdict, 1, 0);
    printf("%d messages, with no gap: %c\n", link == LOCAL_MESSAGES ? count : count > 0, verdict);
}

static void count_descriptors(int fd)
{
    int descriptors = 0;

    while (transfer_descriptor(fd, false, WANTED, &descriptors) > 0) {
    }
    printf("%d descriptors\n", descriptors);
}

static void count_events(int fd)
{
    io_context_t context = NULL;
    struct iocb polls[2];
    struct io_event events[2] = {{0}};

    recv(fd, data, 1, 0);
    io_prep_poll(&polls[0], fd, POLLOUT);
    io_prep_poll(&polls[1], fd, POLLIN);
    if (io_setup(2, &context) != 0 ||
        io_submit(context, 2, (struct iocb *[]){polls, polls + 1}) != 2)
        exit(2);
    printf("%d events\n", io_getevents(context, 2, 2, events, NULL));
    printf("in order: %d\n", events[0].obj == polls && events[1].obj == polls + 1);
}

static void count_completions(int fd)
{
    struct io_uring ring;

    recv(fd, data, 1, 0);
    if (io_uring_queue_init(2, &ring, 0) != 0)
        exit(2);
    io_uring_prep_poll_add(io_uring_get_sqe(&ring), fd, POLLIN);
    printf("%d submitted\n", io_uring_submit_and_wait(&ring, 1));
    printf("%u completed\n", io_uring_cq_ready(&ring));
}

static void show(long result, size_t asked)
{
    puts(result < 0             ? strerror(errno)
         : result == 0          ? "end"
         : result < (long)asked ? "short"
                                : "all");
}

static void *idle(void *unused)
{
    pause();
    return unused;
}

int main(int argc, char **argv)
{
    const char *const name = argc > 1 ? argv[1] : "";
    int fd;

    if (argc > 2 && pthread_create(&(pthread_t){0}, NULL, idle, NULL) != 0)
        return 2;
    if (strcmp(name, "time-out") == 0) {
        fd = connect_to(trickle, TCP);
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 2L * PAUSE_US},
                   sizeof(struct timeval));
        show(recv(fd, data, WANTED, MSG_WAITALL), WANTED);
    } else if (strcmp(name, "reset-reader") == 0) {
        fd = connect_to(reset, TCP);
        for (int i = 0; i < 2; i++)
            show(recv(fd, data, WANTED, MSG_WAITALL), WANTED);
    } else if (strcmp(name, "reset-writer") == 0) {
        fd = connect_to(reset, TCP);
        for (int i = 0; i < 2; i++)
            show(write(fd, data, sizeof data), sizeof data);
    } else if (strcmp(name, "shut") == 0) {
        show(write(connect_to(stop_reading, LOCAL_STREAM), data, sizeof data), sizeof data);
    } else if (strcmp(name, "alarm") == 0) {
        fd = open("sent", O_RDWR | O_CREAT | O_TRUNC, 0644);
        if (signal(SIGALRM, note_signal) == SIG_ERR || write(fd, data, sizeof data) != sizeof data)
            return 2;
        show(sendfile(connect_to(stall, LOCAL_STREAM), fd, &(off_t){0}, sizeof data), sizeof data);
    } else if (strcmp(name, "descriptors") == 0) {
        count_descriptors(connect_to(pass_descriptors, LOCAL_STREAM));
    } else if (strcmp(name, "late-descriptor") == 0) {
        count_descriptors(connect_to(pass_descriptor_late, LOCAL_STREAM));
    } else if (strcmp(name, "late-event") == 0) {
        count_events(connect_to(pass_descriptor_late, LOCAL_STREAM));
    } else if (strcmp(name, "late-completion") == 0) {
        count_completions(connect_to(pass_descriptor_late, LOCAL_STREAM));
    } else if (strcmp(name, "late-batch-reader") == 0) {
        receive_batch(connect_to(send_late, LOCAL_MESSAGES));
    } else if (strcmp(name, "late-batch-writer") == 0) {
        send_batch(LOCAL_MESSAGES);
    } else if (strcmp(name, "late-batch-on-stream") == 0) {
        send_batch(LOCAL_STREAM);
    } else if (strcmp(name, "reset-batch-reader") == 0) {
        fd = connect_to(reset, LOCAL_MESSAGES);
        send(fd, data, 1, 0); /* left unread, it makes the peer's close a reset */
        receive_batch(fd);
    } else {
        return 2;
    }
    return 0;
}
