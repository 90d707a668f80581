#include "runtime/command.h"

#include "runtime/closing.h"
#include "runtime/step.h"

#include <errno.h>

bool command_begin(struct command *command, int fd, enum tally_kind kind, uint64_t length)
{
    struct route route;

    command->kind = kind;
    command->length = length;
    command->is_scheduled = classify_file(fd, &route) &&
                            classify_call(&route, kind == TALLY_FLUSH ? OP_SYNC : OP_WRITE, length);
    if (!command->is_scheduled)
        return true;

    /* The kernel orders a discard after direct I/O in flight, but not a flush. */
    if (kind == TALLY_DISCARD || !route_has(&route, FD_DIRECT))
        closing_flush(fd);
    call_begin(&command->call, &route);
    call_acquire(&command->call, route_demand(&route, (struct amount){.ops = 1}));
    if (call_lost_descriptor(&command->call)) {
        errno = EBADF;
        return false;
    }
    return true;
}

int command_end(struct command *command, int result)
{
    if (!command->is_scheduled)
        return result;
    call_release(&command->call, 0);
    if (result == 0)
        route_tally(&command->call.route, command->kind, command->length);
    call_end(&command->call);
    return result;
}
