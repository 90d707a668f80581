#include "lifecycle/offspring.h"

#include "os/system.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <dlfcn.h>

static struct handover handover;
static bool is_in_job;

void offspring_start(bool has_supervisor)
{
    Dl_info library = {0};

    if (rules_getenv(COMMAND_VARIABLE) == NULL)
        return;
    dladdr(&handover, &library);
    handover.ledger = process.ledger;
    handover.has_supervisor = has_supervisor;
    is_in_job = heritage_keep(&handover.heritage, library.dli_fname);
}

static bool is_readable(const char *string, uintptr_t *known_page)
{
    for (; user_can_read_near(string, 1, known_page); string++) {
        if (*string == '\0')
            return true;
    }
    return false;
}

static bool are_readable(char *const *words, bool with_strings)
{
    uintptr_t vector_page = 0;
    uintptr_t string_page = 0;

    for (; words != NULL; words++) {
        if (!user_can_read_near(words, sizeof *words, &vector_page) ||
            (*words != NULL && with_strings && !is_readable(*words, &string_page)))
            return false;
        if (*words == NULL)
            break;
    }
    return true;
}

int offspring_run(const struct start *start, start_function *function, const void *call)
{
    /* The kernel is left to refuse a bad pointer. */
    if (!is_in_job || !process_is_active() ||
        (start->path != NULL && !is_readable(start->path, &(uintptr_t){0})) ||
        !are_readable(start->argv, false) || !are_readable(start->environment, true))
        return function(call, start);
    return handover_start(&handover, start, function, call);
}

struct shell_command offspring_command(const char *command)
{
    struct shell_command result = {.text = command};

    if (is_in_job && process_is_active())
        result.mapping = handover_shell_command(&handover, command, &result.size);
    if (result.mapping != NULL)
        result.text = result.mapping;
    return result;
}

void offspring_free_command(struct shell_command command)
{
    if (command.mapping != NULL)
        os_unmap(command.mapping, command.size);
}
