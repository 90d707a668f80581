#include "lifecycle/offspring.h"

#include "os/system.h"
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

static bool are_readable(char *const *words, bool with_strings)
{
    uintptr_t vector_page = 0;
    uintptr_t string_page = 0;

    for (; words != NULL; words++) {
        if (!user_can_use(words, sizeof *words, false, &vector_page) ||
            (*words != NULL && with_strings && !user_can_read_string(*words, &string_page)))
            return false;
        if (*words == NULL)
            break;
    }
    return true;
}

int offspring_run(const struct start *start, start_function *function, const void *call)
{
    /* The kernel is left to refuse a bad pointer. */
    const bool is_ours =
        is_in_job && process_is_active() &&
        (start->path == NULL || user_can_read_string(start->path, &(uintptr_t){0})) &&
        are_readable(start->argv, false) && are_readable(start->environment, true);

    signals_before_exec();

    const int result =
        is_ours ? handover_start(&handover, start, function, call) : function(call, start);

    signals_after_exec();
    return result;
}

struct shell_command offspring_command(const char *command)
{
    struct shell_command result = {.text = command};

    signals_before_exec();
    if (is_in_job && process_is_active())
        result.mapping = handover_shell_command(&handover, command, &result.size);
    if (result.mapping != NULL)
        result.text = result.mapping;
    return result;
}

void offspring_free_command(struct shell_command command)
{
    signals_after_exec();
    if (command.mapping != NULL)
        os_unmap(command.mapping, command.size);
}
