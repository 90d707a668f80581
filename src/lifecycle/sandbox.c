#include "lifecycle/sandbox.h"

#include "entry/closing.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "process/holders.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <pthread.h>

enum {
    MAX_VARIABLES = 1000,
};

static pthread_mutex_t installing = PTHREAD_MUTEX_INITIALIZER;

static bool add_filter(unsigned long mode, const struct sock_fprog *program)
{
    if (mode == SECCOMP_MODE_STRICT)
        filter_add(NULL, 0);
    else if (user_can_read(program, sizeof *program) && program->len > 0 &&
             user_can_read(program->filter, program->len * sizeof *program->filter))
        filter_add(program->filter, program->len);
    else
        return false;
    return true;
}

/* The message and the calls in progress need what the filter is about to forbid. */
static void prepare(const char *forbidden)
{
    holder->notify(HOLDER_START_THREADS);
    if (forbidden != NULL)
        process_stop_scheduling("the program's seccomp filter forbids %s; allow that call",
                                forbidden);
    closing_dispatch_everything();
}

long sandbox_enter(unsigned long mode, const void *program, install_function *install,
                   const void *arguments)
{
    const bool was_active = process_is_active() && !process_is_vfork_child();

    /* A vfork child's filter is not ours, and it will do nothing but exec. */
    if (process_is_active() && !was_active)
        return install(arguments);
    pthread_mutex_lock(&installing);

    const bool is_readable = add_filter(mode, program);

    if (is_readable && was_active) {
        const char *const forbidden = filter_obstacle(NEED_SCHEDULING);

        filter_remove_last();
        prepare(forbidden);
        add_filter(mode, program);
    }

    const long result = install(arguments);

    /* With SECCOMP_FILTER_FLAG_TSYNC a failure is a thread's ID, which cannot be told from a
     * listener. Keeping a filter that the kernel lacks costs only scheduling. */
    if (is_readable && result < 0) {
        filter_remove_last();
        if (was_active)
            process.phase = PROCESS_ACTIVE;
    }
    pthread_mutex_unlock(&installing);
    return result;
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static int exec_with_variable(exec_function *exec, const void *arguments,
                                                        char *const *environment)
{
    static const char prefix[] = FORBIDDEN_CALLS_VARIABLE "=";
    char buffer[512];
    struct text variable = TEXT_JOIN(buffer, prefix);
    char *extended[MAX_VARIABLES + 2] = {buffer};
    size_t count = 1;

    filter_describe(&variable);
    for (char *const *old = environment; old != NULL && *old != NULL; old++) {
        if (count > MAX_VARIABLES)
            return exec(arguments, environment);
        if (strncmp(*old, prefix, strlen(prefix)) != 0)
            extended[count++] = *old;
    }
    return exec(arguments, extended);
}

int sandbox_exec(exec_function *exec, const void *arguments, char *const *environment)
{
    return filter_obstacle(NEED_PROBING) == NULL ? exec(arguments, environment)
                                                 : exec_with_variable(exec, arguments, environment);
}
