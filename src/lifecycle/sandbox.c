/* A program that installs a seccomp filter on itself. From then on we make only the calls that it
 * allows, and if those are too few, pass all I/O through. */
#include "entry/closing.h"
#include "files/plan.h"
#include "lifecycle/lifecycle.h"
#include "os/filter_probe.h"
#include "process/holders.h"
#include "process/process.h"
#include "process/user_memory.h"

#include <pthread.h>
#include <sys/prctl.h>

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

/* `mode` is SECCOMP_MODE_STRICT or SECCOMP_MODE_FILTER. The program may be a bad pointer. */
static long enter(unsigned long mode, const struct next_call *call)
{
    const void *const program = word_as_pointer(call->words[2]);
    const bool was_active = process_is_active() && !process_is_vfork_child();

    /* A vfork child's filter is not ours, and it will do nothing but exec. */
    if (process_is_active() && !was_active)
        return next_call(call);
    pthread_mutex_lock(&installing);

    const bool is_readable = add_filter(mode, program);

    if (is_readable && was_active) {
        const char *const forbidden = filter_obstacle(NEED_SCHEDULING);

        filter_remove_last();
        prepare(forbidden);
        add_filter(mode, program);
    }

    const int result = (int)next_call(call);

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

int sandbox_prctl(const struct next_call *call)
{
    const int option = (int)call->words[0];

    if (option == PR_SET_SECCOMP)
        return (int)enter((unsigned long)call->words[1], call);
    if (option == PR_SET_TSC && (int)call->words[1] == PR_TSC_SIGSEGV)
        process_stop_scheduling("the program has turned off the processor's clock");

    const int result = (int)next_call(call);

    if (option == PR_SET_NAME)
        plan_note_rename();
    return result;
}

/* libseccomp finds out what the kernel can do by asking for strict mode with flags, which fails. */
long sandbox_seccomp(const struct next_call *call)
{
    if ((unsigned)call->words[0] == SECCOMP_SET_MODE_FILTER)
        return enter(SECCOMP_MODE_FILTER, call);
    if ((unsigned)call->words[0] == SECCOMP_SET_MODE_STRICT && (unsigned)call->words[1] == 0 &&
        call->words[2] == 0)
        return enter(SECCOMP_MODE_STRICT, call);
    return next_call(call);
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static int exec_with_variable(struct next_call call, size_t place,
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
            return (int)next_call(&call);
        if (strncmp(*old, prefix, strlen(prefix)) != 0)
            extended[count++] = *old;
    }
    call.words[place] = (long)extended;
    return (int)next_call(&call);
}

int sandbox_exec(struct next_call call, size_t place, char *const *environment)
{
    return filter_obstacle(NEED_PROBING) == NULL ? (int)next_call(&call)
                                                 : exec_with_variable(call, place, environment);
}
