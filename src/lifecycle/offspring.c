/* The programs that this process starts (job/handover.h). */
#include "job/handover.h"
#include "lifecycle/lifecycle.h"
#include "os/system.h"
#include "process/guest.h"
#include "process/holders.h"
#include "process/process.h"
#include "process/signals.h"
#include "process/user_memory.h"

#include <dlfcn.h>

static struct handover handover;
static bool is_in_job;

void offspring_start(void)
{
    Dl_info library = {0};

    if (rules_getenv(COMMAND_VARIABLE) == NULL)
        return;
    dladdr(&handover, &library);
    handover.ledger = process.ledger;
    is_in_job = heritage_keep(&handover.heritage, library.dli_fname);
}

static bool is_readable(char *const *environment)
{
    uintptr_t vector_page = 0;
    uintptr_t string_page = 0;

    while (environment != NULL &&
           user_can_use(environment, sizeof *environment, false, &vector_page)) {
        if (*environment == NULL)
            return true;
        if (!user_can_read_string(*environment++, &string_page))
            return false;
    }
    return environment == NULL;
}

struct launch {
    struct next_call call;
    size_t place;
    unsigned flags;
};

static int run(const struct start *start, char *const *environment)
{
    struct launch launch = *(const struct launch *)start->call;

    launch.call.words[launch.place] = (long)environment;
    return launch.flags & START_IN_CHILD ? (int)next_call(&launch.call)
                                         : sandbox_exec(launch.call, launch.place, environment);
}

int offspring_run(const struct next_call *call, long path, size_t place, unsigned flags)
{
    const struct start start = {word_as_pointer(path), (flags & START_SEARCHES) && path != 0,
                                word_as_pointer(call->words[place]), run,
                                &(struct launch){*call, place, flags}};

    if (!(flags & START_IN_CHILD)) {
        holders_dispatch_all();
        guest_before_exec();
    }

    /* The kernel is left to refuse a bad pointer. */
    const bool is_ours = is_in_job && process_is_active() &&
                         (path == 0 || user_can_read_string(start.path, &(uintptr_t){0})) &&
                         is_readable(start.environment);

    signals_before_exec();

    const int result = is_ours ? handover_start(&handover, &start) : run(&start, start.environment);

    signals_after_exec();
    return result;
}

long offspring_run_shell(struct next_call call)
{
    size_t size = 0;
    char *const command =
        is_in_job && process_is_active()
            ? handover_shell_command(&handover, word_as_pointer(call.words[0]), &size)
            : NULL;

    call.words[0] = command != NULL ? (long)command : call.words[0];
    signals_before_exec();

    const long result = next_call(&call);

    signals_after_exec();
    os_unmap(command, size);
    return result;
}
