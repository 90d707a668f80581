#include "supervisor/partners.h"

#include "entry/startup.h"
#include "files/fd_table.h"
#include "os/clock.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "os/system.h"
#include "os/title.h"
#include "process/process.h"
#include "supervisor/tracer.h"
#include "supervisor/traps.h"
#include "supervisor/workers.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#define SHORT_LIFE (20 * MILLISECOND)
#define RETRY_INTERVAL (100 * MILLISECOND)

enum {
    SHORT_LIVES_TO_GIVE_UP = 100,
    TICK_MS = 100,
};

enum watched {
    WATCHED_LISTENER,
    WATCHED_PROGRAM,
    WATCHED_PARTNER,
    WATCHED_TRACEES,
    WATCHED_COUNT,
};

static struct board *board;
static int program_fd;
static bool has_program = true;

bool partners_prepare(pid_t program)
{
    board = os_map_shared(sizeof *board, -1);
    filter_allows_ptrace();
    program_fd = (int)os_syscall(SYS_pidfd_open, program);
    if (board != NULL)
        board->program = program;
    return board != NULL;
}

static void replace_with_null(int fd)
{
    const int null = open("/dev/null", O_RDWR);

    /* The number must stay taken, or a file of the program's would get it. */
    dup2(null >= 0 ? null : LISTENER_FD, fd);
    if (null >= 0 && null != fd)
        close(null);
}

/* Returns true in the child. If there is none, the socket shows the partner as dead. */
static bool fork_partner(void)
{
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) != 0) {
        os_sleep(RETRY_INTERVAL);
        return false;
    }

    const pid_t child = fork();

    dup2(ends[child == 0], PARTNER_FD);
    close(ends[0]);
    close(ends[1]);
    if (child < 0)
        os_sleep(RETRY_INTERVAL);
    if (child != 0)
        return false;
    closefrom(FIRST_FREE_FD);
    for (unsigned fd = 0; fd < fd_table_end(); fd++) {
        if (fd_find((int)fd) != NULL)
            fd_forget(fd_find((int)fd));
    }
    startup_after_fork();
    return true;
}

/* Returns when the partner or the tracees need attention, or after the time-out. */
static void watch(struct pollfd watched[WATCHED_COUNT], int timeout)
{
    watched[WATCHED_LISTENER].fd = LISTENER_FD;
    watched[WATCHED_PROGRAM] = (struct pollfd){has_program ? PROGRAM_FD : -1, POLLIN, 0};
    poll(watched, WATCHED_COUNT, timeout);
    if (watched[WATCHED_LISTENER].revents & POLLHUP)
        _exit(0);
    /* Whoever reads its messages must see their end, even if it leaves a daemon behind. */
    if (watched[WATCHED_PROGRAM].revents != 0) {
        has_program = false;
        replace_with_null(STDERR_FILENO);
    }
}

/* Returns in a new keeper. */
static void supervise(void)
{
    struct pollfd watched[WATCHED_COUNT] = {
        [WATCHED_PARTNER] = {PARTNER_FD, 0, 0}, [WATCHED_TRACEES].fd = -1};

    title_set("rwsched-supervisor");
    /* It is the parent of any keeper that it starts, and never waits. */
    (void)signal(SIGCHLD, SIG_IGN);
    board->supervisors++;
    if (!workers_start(board))
        _exit(1);
    do {
        watch(watched, TICK_MS);
        workers_look_for_signals();
    } while (watched[WATCHED_PARTNER].revents == 0 || !fork_partner());
}

static void let_go_unanswered(void)
{
    for (size_t i = 0; i < MAX_WORKERS; i++) {
        if (board->traps[i].id != 0)
            traps_let_go(LISTENER_FD, &board->traps[i]);
        board->traps[i] = (struct seccomp_notif){0};
    }
}

static void pass_one_through(void)
{
    struct seccomp_notif trap = {0};

    if (ioctl(LISTENER_FD, SECCOMP_IOCTL_NOTIF_RECV, &trap) == 0)
        traps_let_go(LISTENER_FD, &trap);
}

/* Returns in a new supervisor. */
static void keep(void)
{
    struct pollfd watched[WATCHED_COUNT] = {[WATCHED_PARTNER] = {PARTNER_FD, POLLIN, 0}};
    uint64_t started = os_now();
    unsigned short_lives = 0;

    /* `pkill rwsched` must not find both. */
    title_set("filter-keeper");
    watched[WATCHED_TRACEES] = (struct pollfd){tracer_start(board), POLLIN, 0};
    for (;;) {
        watch(watched, -1);
        if (watched[WATCHED_TRACEES].revents != 0)
            tracer_attend();
        if (watched[WATCHED_LISTENER].revents & POLLIN)
            pass_one_through();
        if (watched[WATCHED_PARTNER].revents == 0 || tracer_serve_request())
            continue;
        let_go_unanswered();
        short_lives = os_now() < started + SHORT_LIFE ? short_lives + 1 : 0;
        if (short_lives < SHORT_LIVES_TO_GIVE_UP) {
            if (fork_partner())
                return;
            started = os_now();
            continue;
        }
        log_line(LOG_WARN,
                 "the supervisor cannot be kept running, so the program goes on unscheduled");
        ledger_note(board->ledger, ESCAPE_UNSUPERVISED);
        watched[WATCHED_PARTNER].fd = -1;
        watched[WATCHED_LISTENER].events = POLLIN;
    }
}

/* Keeps no file or directory of the program's busy, but for standard error. */
static void arrange_descriptors(int listener)
{
    const int kept[] = {fcntl(listener, F_DUPFD, FIRST_FREE_FD),
                        fcntl(program_fd, F_DUPFD, FIRST_FREE_FD)};
    struct rlimit limit;

    dup2(kept[0], LISTENER_FD);
    dup2(kept[1] >= 0 ? kept[1] : kept[0], PROGRAM_FD);
    has_program = kept[1] >= 0;
    closefrom(PARTNER_FD);
    replace_with_null(STDIN_FILENO);
    replace_with_null(STDOUT_FILENO);
    if (!log_is_open() || !has_program)
        replace_with_null(STDERR_FILENO);
    replace_with_null(PARTNER_FD);
    (void)!chdir("/");
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
}

void partners_run(int listener)
{
    /* What we read ourselves is not in the kernel's count for the job. */
    board->ledger = process.ledger;
    process.ledger = NULL;
    arrange_descriptors(listener);
    if (fork_partner())
        supervise();
    for (;;) {
        keep();
        supervise();
    }
}
