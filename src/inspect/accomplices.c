#include "inspect/accomplices.h"

#include "core/units.h"
#include "inspect/procfs.h"
#include "os/log.h"

#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static uint64_t unix_peer(uint64_t inode)
{
    const struct {
        struct nlmsghdr header;
        struct unix_diag_req request;
    } question = {
        {sizeof question, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0},
        {AF_UNIX, 0, 0, UINT32_MAX, (uint32_t)inode, UDIAG_SHOW_PEER, {UINT32_MAX, UINT32_MAX}}};
    struct {
        struct nlmsghdr header;
        struct unix_diag_msg socket;
        struct rtattr attribute;
        uint32_t peer;
    } answer = {0};
    const int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    const bool is_answered = send(fd, &question, sizeof question, 0) > 0 &&
                             recv(fd, &answer, sizeof answer, MSG_DONTWAIT) > 0;

    close(fd);
    return is_answered && answer.header.nlmsg_type == SOCK_DIAG_BY_FAMILY &&
                   answer.attribute.rta_type == UNIX_DIAG_PEER
               ? answer.peer
               : 0;
}

struct connection {
    char local[48];
    char remote[48];
    char inode[24];
};

/* By its inode if that is given, and otherwise by its addresses. */
static bool find_connection(const char *path, struct connection *wanted)
{
    FILE *const table = fopen(path, "re");
    struct connection found;
    bool is_found = false;

    for (char line[256]; !is_found && table != NULL && fgets(line, sizeof line, table) != NULL;)
        is_found = sscanf(line, "%*s %47s %47s %*s %*s %*s %*s %*s %*s %23s", found.local,
                          found.remote, found.inode) == 3 &&
                   (wanted->inode[0] != '\0' ? strcmp(found.inode, wanted->inode) == 0
                                             : strcmp(found.local, wanted->remote) == 0 &&
                                                   strcmp(found.remote, wanted->local) == 0);
    if (table != NULL)
        (void)fclose(table);
    if (is_found)
        *wanted = found;
    return is_found;
}

/* The inode of the peer of a Unix or TCP socket, or 0. */
static uint64_t sockets_peer(uint64_t inode)
{
    static const char *const tables[] = {"/proc/net/tcp", "/proc/net/tcp6"};
    uint64_t peer = unix_peer(inode);

    for (size_t i = 0; peer == 0 && i < ARRAY_LENGTH(tables); i++) {
        struct connection connection;

        (void)snprintf(connection.inode, sizeof connection.inode, "%lu", inode);
        if (!find_connection(tables[i], &connection))
            continue;
        connection.inode[0] = '\0';
        peer = find_connection(tables[i], &connection) ? strtoull(connection.inode, NULL, 10) : 0;
    }
    return peer;
}

/* A short job is not worth a search. */
#define FIRST_SEARCH (200 * MILLISECOND)

enum {
    MOST_WRAPPERS = 4,
    MOST_STAGES = 16,
    MOST_SERVERS = 32,
};

static pid_t caller;
static uint64_t pipes[2]; /* of standard input and output */

static struct server {
    uint64_t socket; /* the job's */
    pid_t pid;       /* 0 if there is none to be seen */
    uint64_t bytes_before;
} servers[MOST_SERVERS];
static size_t server_count;

/* `kind` is as in "pipe:[". Returns 0 for any other. */
static uint64_t inode_at(pid_t pid, int fd, const char *kind)
{
    char target[40];

    return procfs_read_link(procfs_path(pid, "fd/", fd), target, sizeof target) &&
                   strncmp(target, kind, strlen(kind)) == 0
               ? text_read_number(target + strlen(kind))
               : 0;
}

void accomplices_note_pipes(void)
{
    caller = getppid();
    for (int fd = STDIN_FILENO; fd <= STDOUT_FILENO; fd++)
        pipes[fd] = inode_at(getpid(), fd, "pipe:[");
}

static uint64_t disk_bytes(pid_t pid)
{
    struct io_counts counts = {0};

    procfs_read_io(procfs_path(pid, "io", -1), &counts);
    return counts.disk[DIR_READ] + counts.disk[DIR_WRITE];
}

static void tell(struct ledger *ledger, pid_t pid, const char *link, uint64_t bytes,
                 const char *way)
{
    struct text notice = text_over(ledger->notice, sizeof ledger->notice);
    char name[16];

    procfs_read_name(pid, name);
    text_printf(&notice,
                "%s (process %d), %s, has moved %s on disks and is not held; 'rwsched nice -p %d' "
                "holds it%s",
                name, pid, link, figure_of_size(bytes).text, pid, way);
    log_line(LOG_WARN, "%s", ledger->notice);
}

/* `end` is the job's own descriptor that leads to them. */
static void follow_pipeline(struct ledger *ledger, const int *siblings, int end)
{
    uint64_t pipe = pipes[end];
    struct location location;

    for (size_t stages = 0, i = 0; pipe != 0 && stages < MOST_STAGES && siblings[i] >= 0;) {
        const pid_t pid = siblings[i++];

        if (pid == ledger->command || inode_at(pid, !end, "pipe:[") != pipe || procfs_is_held(pid))
            continue;
        if (end == STDIN_FILENO && disk_bytes(pid) >= MATERIAL_BYTES) {
            tell(ledger, pid, "an earlier stage of the pipeline", disk_bytes(pid),
                 ", as would sh -c 'A | B' as the job");
            return;
        }
        if (end == STDOUT_FILENO && stages == 0)
            ledger->reader = pid;
        if (end == STDOUT_FILENO && procfs_find_disk_file(pid, ledger->command, &location)) {
            procfs_read_name(pid, ledger->next_stage);
            ledger->writer = pid;
            return;
        }
        pipe = inode_at(pid, end, "pipe:[");
        stages++;
        i = 0;
    }
}

static pid_t find_owner(uint64_t socket, const int *family)
{
    pid_t owner = 0;

    /* Of a server and the child that it has just forked, the child is listed later. */
    FOR_EACH_NUMBER (pid, procfs_numbers("/proc")) {
        FOR_EACH_NUMBER (fd, procfs_numbers(procfs_path(pid, "fd", -1).text))
            owner = inode_at(pid, fd, "socket:[") == socket ? pid : owner;
    }
    while (*family >= 0 && *family != owner)
        family++;
    return *family >= 0 ? 0 : owner;
}

static void add_server(uint64_t socket, const int *family)
{
    for (size_t i = 0; i < server_count; i++)
        socket = servers[i].socket == socket ? 0 : socket;
    if (socket == 0 || server_count == MOST_SERVERS)
        return;

    const uint64_t peer = sockets_peer(socket);
    const pid_t pid = peer != 0 ? find_owner(peer, family) : 0;

    servers[server_count++] = (struct server){socket, pid, disk_bytes(pid)};
}

static void watch_servers(struct ledger *ledger)
{
    int *const family = procfs_children(ledger->command, true);

    for (size_t i = 0; family[i] >= 0; i++) {
        FOR_EACH_NUMBER (fd, procfs_numbers(procfs_path(family[i], "fd", -1).text))
            add_server(fd > STDERR_FILENO ? inode_at(family[i], fd, "socket:[") : 0, family);
    }
    free(family);
    for (size_t i = 0; i < server_count && ledger->notice[0] == '\0'; i++) {
        const pid_t pid = servers[i].pid;
        const uint64_t bytes = subtract_or_zero(disk_bytes(pid), servers[i].bytes_before);

        if (bytes >= MATERIAL_BYTES && !procfs_is_held(pid))
            tell(ledger, pid, "to which the job is connected", bytes,
                 procfs_status(pid, "Threads:", 10) > 1 ? ", with all its other clients" : "");
    }
}

void accomplices_look(struct ledger *ledger, uint64_t age)
{
    const bool searches = age >= FIRST_SEARCH && ledger->notice[0] == '\0';

    if (ledger->is_counted || (!ledger->terms.yield.is_own && !ledger->terms.has_typed_limits))
        return;
    /* The shell may have started us through sudo, timeout or the like. */
    for (pid_t above = caller, levels = 0;
         above > 1 && levels < MOST_WRAPPERS &&
         ((pipes[STDIN_FILENO] != 0 && searches && ledger->notice[0] == '\0') ||
          (pipes[STDOUT_FILENO] != 0 && ledger->next_stage[0] == '\0'));
         above = (pid_t)procfs_stat_field(procfs_path(above, "stat", -1), STAT_PARENT), levels++) {
        int *const siblings = procfs_children(above, false);

        if (searches)
            follow_pipeline(ledger, siblings + 1, STDIN_FILENO);
        if (ledger->next_stage[0] == '\0')
            follow_pipeline(ledger, siblings + 1, STDOUT_FILENO);
        free(siblings);
    }
    ledger_count_piped(ledger);
    if (searches)
        watch_servers(ledger);
}
