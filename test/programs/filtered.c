/* usage: filtered kill|trap|errno all-but|only CALL,... [COMMAND...]
 *        filtered strict
 *
 * Installs a seccomp filter that takes that action on those calls, or on all but those. Then
 * becomes the command; or without one, writes 256 KiB to "data" in each of three ways, and reads
 * them back. With no arguments it does that without a filter. */
#include "support/files.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/seccomp.h>
#include <seccomp.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SIZE (256 * KB)

static void install(const char *action_name, bool is_allow_list, char *calls)
{
    const uint32_t action = strcmp(action_name, "kill") == 0   ? SCMP_ACT_KILL_PROCESS
                            : strcmp(action_name, "trap") == 0 ? SCMP_ACT_TRAP
                                                               : SCMP_ACT_ERRNO(EPERM);
    scmp_filter_ctx filter = seccomp_init(is_allow_list ? action : SCMP_ACT_ALLOW);

    /* A name that this architecture lacks is left out. */
    for (const char *call; (call = strsep(&calls, ",")) != NULL;)
        seccomp_rule_add(filter, is_allow_list ? SCMP_ACT_ALLOW : action,
                         seccomp_syscall_resolve_name(call), 0);
    require(seccomp_load(filter) == 0, "seccomp_load");
}

static bool writes_and_reads(char *written, char *got)
{
    const int buffered = open("data", O_RDWR | O_CREAT | O_TRUNC, 0600);
    const int direct = open("data", O_RDWR | O_DIRECT);
    io_context_t context = new_context(1);
    struct io_event event;
    struct iocb iocb;

    io_prep_pwrite(&iocb, direct, written + 2 * SIZE, SIZE, 2 * SIZE);
    return write(buffered, written, SIZE) == SIZE &&
           pwrite(direct, written + SIZE, SIZE, SIZE) == SIZE && submit_one(context, &iocb) == 1 &&
           io_getevents(context, 1, 1, &event, NULL) == 1 && event.res == SIZE &&
           pread(buffered, got, 3 * SIZE, 0) == 3 * SIZE && memcmp(got, written, 3 * SIZE) == 0 &&
           close(buffered) == 0;
}

int main(int argc, char **argv)
{
    char *const written = pattern_buffer(3 * SIZE, 1);
    char *const got = pattern_buffer(3 * SIZE, 0);

    if (argc == 2 && strcmp(argv[1], "strict") == 0) {
        const int fd = make_file("data", 0, O_RDWR);

        require(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0, "prctl");
        syscall(SYS_exit, write(fd, written, SIZE) != SIZE);
    }
    if (argc >= 4)
        install(argv[1], strcmp(argv[2], "all-but") == 0, argv[3]);
    if (argc > 4) {
        execvp(argv[4], argv + 4);
        return 127;
    }
    return !writes_and_reads(written, got);
}
