#include "supervisor/launch.h"

#include "entry/startup.h"
#include "job/heritage.h"
#include "os/clock.h"
#include "os/greeting.h"
#include "os/log.h"
#include "os/program.h"
#include "process/process.h"
#include "supervisor/partners.h"
#include "supervisor/traps.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    EXIT_CANNOT_GO_ON = 125,
};

/* From the keeper, once it has joined the domain or failed to. */
struct readiness {
    pid_t keeper; /* 0 if it failed */
    struct rules_error error;
};

struct descriptor_message {
    struct msghdr header;
    struct iovec byte;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    char content;
};

static void prepare_message(struct descriptor_message *message)
{
    *message = (struct descriptor_message){
        .header = {.msg_iov = &message->byte,
                   .msg_iovlen = 1,
                   .msg_control = message->control,
                   .msg_controllen = sizeof message->control},
        .byte = {&message->content, 1},
    };
}

static bool send_descriptor(int channel, int fd)
{
    struct descriptor_message message;

    prepare_message(&message);

    struct cmsghdr *const control = CMSG_FIRSTHDR(&message.header);

    *control = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(control), &fd, sizeof fd);
    return sendmsg(channel, &message.header, MSG_NOSIGNAL) == 1;
}

static int receive_descriptor(int channel)
{
    struct descriptor_message message;
    int fd = -1;

    prepare_message(&message);
    if (recvmsg(channel, &message.header, 0) == 1 && CMSG_FIRSTHDR(&message.header) != NULL)
        memcpy(&fd, CMSG_DATA(CMSG_FIRSTHDR(&message.header)), sizeof fd);
    return fd;
}

static _Noreturn void become_keeper(int channel, pid_t program)
{
    struct readiness readiness = {0};
    sigset_t all;

    /* Whatever ends the program's group or cgroup, we must outlast its last call. */
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    setsid();
    process.pid = getpid();
    process.started = os_now();
    if (!partners_prepare(program)) {
        rules_fail_memory(&readiness.error, (struct origin){.source = "start-up"});
    } else if (startup_schedule(&readiness.error)) {
        process.phase = PROCESS_ACTIVE;
        readiness.keeper = getpid();
    }
    send(channel, &readiness, sizeof readiness, MSG_NOSIGNAL);

    const int listener = readiness.keeper != 0 ? receive_descriptor(channel) : -1;

    if (listener >= 0)
        partners_run(listener);
    ledger_note(process.ledger, ESCAPE_UNSUPERVISED);
    _exit(0);
}

/* The program must find no child of ours, and no signal from one. */
static void start_keeper(const int channels[2])
{
    const pid_t program = getpid();
    const long go_between = os_syscall(SYS_clone, 0);

    if (go_between == 0) {
        close(channels[0]);
        if (fork() == 0)
            become_keeper(channels[1], program);
        _exit(0);
    }
    while (go_between > 0 && waitpid((pid_t)go_between, NULL, (int)__WALL) < 0 && errno == EINTR) {
    }
    close(channels[1]);
}

static bool proc_is_ours(void)
{
    char self[24] = "";

    return readlink("/proc/self", self, sizeof self - 1) > 0 &&
           text_read_number(self) == (uint64_t)getpid() && access("/proc/self/io", R_OK) == 0;
}

static const char *hand_over_listener(int channel, struct readiness *readiness)
{
    const char *problem = NULL;

    if (recv(channel, readiness, sizeof *readiness, 0) != sizeof *readiness)
        return "no process could be started";
    if (readiness->keeper == 0)
        return readiness->error.message;
    if (greet_supervisor() != NO_SUPERVISOR)
        return "it is under another command's supervisor, whose rules alone apply";

    const int listener = traps_install(&problem);

    if (listener < 0)
        return problem;
    /* No trapped call may come before this, since nobody would answer. */
    if (!send_descriptor(channel, listener)) {
        close_range((unsigned)listener, (unsigned)listener, 0);
        _exit(EXIT_CANNOT_GO_ON);
    }
    close(listener);
    /* Under Yama, only an ancestor may trace without this. */
    prctl(PR_SET_PTRACER, readiness->keeper);
    return NULL;
}

/* Returns NULL, or why it cannot be done. */
static const char *supervise(struct readiness *readiness)
{
    int channels[2];

    if (!proc_is_ours())
        return "/proc does not show its I/O; mount /proc";
    if (!filter_allows(SYS_clone, 0) || !filter_allows_seccomp())
        return "a seccomp filter forbids seccomp; allow that call";
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, channels) != 0)
        return strerror(errno);
    start_keeper(channels);

    const char *const problem = hand_over_listener(channels[0], readiness);

    close(channels[0]);
    return problem;
}

void supervisor_launch(const char *path, char **argv)
{
    static struct readiness readiness;
    static struct program program;

    startup_open_log();

    const char *const problem = supervise(&readiness);

    if (problem != NULL && program_inspect(path, &program))
        log_line(LOG_WARN, "%.300s %s, and runs without a supervisor, since %.600s", program.path,
                 program_describe(program.kind), problem);
    heritage_hide();
    /* This too runs a file with no known format as a script. */
    if (strchr(path, '/') != NULL)
        execvp(path, argv);
    else
        execv(path, argv);
}
