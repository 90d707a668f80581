/* How a process ends, is copied or changes its surroundings, and a thread is renamed. */
#include "entry/closing.h"
#include "files/plan.h"
#include "lifecycle/lifecycle.h"
#include "process/guest.h"
#include "process/holders.h"
#include "process/next.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

/* The kernel checks a write against the size limit when it gets it. */
#define LIMIT_HOOK(name, parameters, arguments)                                                    \
    HOOK_AFTER(resource == RLIMIT_FSIZE && limit != NULL ? holders_dispatch_all() : (void)0, int,  \
               name, parameters, arguments)

#define USER_HOOK(name, parameters, arguments)                                                     \
    HOOK_AFTER(guest_before_change_of_user(real), int, name, parameters, arguments)

#define EXIT_HOOK(name)                                                                            \
    HOOK(void, name, (int status))                                                                 \
    {                                                                                              \
        lifecycle_before_exit();                                                                   \
        NEXT(name)(status);                                                                        \
    }

/* clang-format off */
EXIT_HOOK(_exit)
EXIT_HOOK(_Exit)
EXIT_HOOK(quick_exit)

USER_HOOK(setuid, (uid_t real), (real))
USER_HOOK(setreuid, (uid_t real, uid_t effective), (real, effective))
USER_HOOK(setresuid, (uid_t real, uid_t effective, uid_t saved), (real, effective, saved))

/* A sanitizer calls this as it starts, before any code that it has instrumented can run. */
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
LIMIT_HOOK(setrlimit, (int resource, const void *limit), (resource, limit))
#endif
LIMIT_HOOK(setrlimit64, (int resource, const void *limit), (resource, limit))
LIMIT_HOOK(prlimit, (pid_t pid, int resource, const void *limit, void *old),
           (pid, resource, limit, old))
LIMIT_HOOK(prlimit64, (pid_t pid, int resource, const void *limit, void *old),
           (pid, resource, limit, old))

HOOK_AS_CALL(int, setns, lifecycle_enter_namespace(&call))
HOOK_AS_CALL(int, unshare, lifecycle_enter_namespace(&call))
HOOK_AS_CALL(int, prctl, sandbox_prctl(&call))

/* The parent ends inside libc, and the child's standard streams are replaced there. */
HOOK(int, daemon, (int keeps_directory, int keeps_streams))
/* clang-format on */
{
    holders_dispatch_all();
    closing_begin(STDIN_FILENO, STDERR_FILENO);
    return NEXT(daemon)(keeps_directory, keeps_streams);
}

/* Unlike fork, this runs no handlers. */
HOOK(pid_t, _Fork, (void))
{
    const pid_t child = NEXT(_Fork)();

    if (child == 0)
        lifecycle_after_fork();
    return child;
}

struct clone_start {
    int (*function)(void *);
    void *argument;
};

static int start_clone(void *opaque)
{
    const struct clone_start *const start = opaque;

    lifecycle_after_fork();

    const int status = start->function(start->argument);

    lifecycle_before_thread_exit(status);
    return status;
}

HOOK(int, clone,
     (int (*function)(void *), void *stack, int flags, void *argument, pid_t *parent_id,
      void *storage, pid_t *child_id))
{
    struct clone_start start = {function, argument};

    if (function == NULL || !lifecycle_clone_is_fork((unsigned)flags))
        return NEXT(clone)(function, stack, flags, argument, parent_id, storage, child_id);
    return NEXT(clone)(start_clone, stack, flags, &start, parent_id, storage, child_id);
}

HOOK(int, pthread_setname_np, (pthread_t thread, const char *name))
{
    const int result = NEXT(pthread_setname_np)(thread, name);

    plan_note_rename();
    return result;
}

/* ASan refuses to start unless it is the first library, for fear of one that replaces malloc. */
__attribute__((no_sanitize("address", "thread", "undefined")))
REPLACE(const char *, __asan_default_options, (void))
{
    return "verify_asan_link_order=0";
}
