#include "inspect/sockets.h"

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

uint64_t sockets_peer(uint64_t inode)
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
