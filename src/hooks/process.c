/* The ways in which a process ends, is replaced or is copied, and a thread is renamed. */
#include "files/plan.h"
#include "lifecycle/lifecycle.h"
#include "process/next.h"
#include "sched/closing.h"

#include <pthread.h>
#include <stdarg.h>
#include <sys/prctl.h>
#include <unistd.h>

#define EXIT_HOOK(name)                                                                            \
    HOOK(void, name, (int status))                                                                 \
    {                                                                                              \
        lifecycle_before_exit();                                                                   \
        NEXT(name)(status);                                                                        \
    }

#define EXEC_HOOK(name, parameters, arguments)                                                     \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        lifecycle_before_exec();                                                                   \
        return NEXT(name) arguments;                                                               \
    }

/* clang-format off */
EXIT_HOOK(_exit)
EXIT_HOOK(_Exit)
EXIT_HOOK(quick_exit)

EXEC_HOOK(execv, (const char *path, char *const *argv), (path, argv))
EXEC_HOOK(execvp, (const char *file, char *const *argv), (file, argv))
EXEC_HOOK(execve, (const char *path, char *const *argv, char *const *envp), (path, argv, envp))
EXEC_HOOK(execvpe, (const char *file, char *const *argv, char *const *envp), (file, argv, envp))
EXEC_HOOK(fexecve, (int fd, char *const *argv, char *const *envp), (fd, argv, envp))
EXEC_HOOK(execveat, (int at, const char *path, char *const *argv, char *const *envp, int flags),
          (at, path, argv, envp, flags))

enum list_form {
    LIST_PLAIN,
    LIST_SEARCHES_PATH,
    LIST_HAS_ENVIRONMENT,
};
/* clang-format on */

/* On the stack, as libc does it: this may be a vfork child. */
static int exec_list(enum list_form form, const char *path, char *first, va_list rest)
{
    size_t count = 0;
    va_list counted;

    va_copy(counted, rest);
    for (const char *argument = first; argument != NULL; argument = va_arg(counted, char *))
        count++;
    va_end(counted);

    char *argv[count + 1];

    argv[0] = first;
    for (size_t i = 1; i <= count; i++)
        argv[i] = va_arg(rest, char *);
    if (form == LIST_HAS_ENVIRONMENT)
        return hook_execve(path, argv, va_arg(rest, char *const *));
    return form == LIST_SEARCHES_PATH ? hook_execvp(path, argv) : hook_execv(path, argv);
}

#define EXEC_LIST_HOOK(name, form)                                                                 \
    REPLACE(int, name, (const char *path, char *first, ...))                                       \
    {                                                                                              \
        va_list rest;                                                                              \
        va_start(rest, first);                                                                     \
        const int result = exec_list(form, path, first, rest);                                     \
        va_end(rest);                                                                              \
        return result;                                                                             \
    }

/* clang-format off */
EXEC_LIST_HOOK(execl, LIST_PLAIN)
EXEC_LIST_HOOK(execlp, LIST_SEARCHES_PATH)
EXEC_LIST_HOOK(execle, LIST_HAS_ENVIRONMENT)

/* The parent ends inside libc, and the child's standard streams are replaced there. */
HOOK(int, daemon, (int keeps_directory, int keeps_streams))
/* clang-format on */
{
    lifecycle_before_exec();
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

HOOK(int, pthread_setname_np, (pthread_t thread, const char *name))
{
    const int result = NEXT(pthread_setname_np)(thread, name);

    plan_note_rename();
    return result;
}

HOOK(int, prctl, (int option, ...))
{
    unsigned long arguments[4];
    va_list list;

    va_start(list, option);
    for (size_t i = 0; i < ARRAY_LENGTH(arguments); i++)
        arguments[i] = va_arg(list, unsigned long);
    va_end(list);

    const int result = NEXT(prctl)(option, arguments[0], arguments[1], arguments[2], arguments[3]);

    if (option == PR_SET_NAME)
        plan_note_rename();
    return result;
}
