/* The ways in which a program is started. All end in a few, which take an environment. */
#include "lifecycle/lifecycle.h"
#include "process/next.h"

#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#define EXEC_HOOK(name, path, place, flags)                                                        \
    HOOK_AS_CALL(int, name, offspring_run(&call, path, place, flags))

/* clang-format off */
EXEC_HOOK(execve, a, 2, 0)
EXEC_HOOK(execvpe, a, 2, START_SEARCHES)
EXEC_HOOK(fexecve, 0, 2, 0)
EXEC_HOOK(execveat, (int)a == AT_FDCWD && (int)e == 0 ? b : 0, 3, 0)
/* libc starts these children without running fork's handlers or our exec. */
EXEC_HOOK(posix_spawn, b, 5, START_IN_CHILD)
EXEC_HOOK(posix_spawnp, b, 5, START_IN_CHILD | START_SEARCHES)
HOOK_AS_CALL(int, system, offspring_run_shell(call))
HOOK_AS_CALL(void *, popen, word_as_pointer(offspring_run_shell(call)))

REPLACE(int, execv, (long path, long argv))
/* clang-format on */
{
    return hook_execve(path, argv, (long)environ, 0, 0, 0);
}

REPLACE(int, execvp, (long file, long argv))
{
    return hook_execvpe(file, argv, (long)environ, 0, 0, 0);
}

enum list_form {
    LIST_PLAIN,
    LIST_SEARCHES_PATH,
    LIST_HAS_ENVIRONMENT,
};

/* On the stack, as libc does it: this may be a vfork child. */
static int exec_list(enum list_form form, long path, char *first, va_list rest)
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
        return hook_execve(path, (long)argv, va_arg(rest, long), 0, 0, 0);
    return (form == LIST_SEARCHES_PATH ? hook_execvp : hook_execv)(path, (long)argv);
}

#define EXEC_LIST_HOOK(name, form)                                                                 \
    REPLACE(int, name, (long path, char *first, ...))                                              \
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
