/* The ways in which a program is started. All end in a few, which take an environment. */
#include "lifecycle/lifecycle.h"
#include "lifecycle/offspring.h"
#include "lifecycle/sandbox.h"
#include "process/next.h"

#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

struct exec_call {
    exec_function *forward;
    int at;
    const char *path; /* if `start` has none */
    int flags;
    const struct start *start;
};

static int exec_in_sandbox(const void *opaque, const struct start *start)
{
    struct exec_call call = *(const struct exec_call *)opaque;

    call.start = start;
    return sandbox_exec(call.forward, &call, start->environment);
}

/* `arguments` are in terms of `call`, `start` and `environment`. A program that is not given by a
 * plain path is never replaced by another. */
#define EXEC_HOOK(name, parameters, arguments, plain_path, searches, ...)                          \
    DECLARE_NEXT(int, name, parameters);                                                           \
    static int forward_##name(const void *opaque, char *const *environment)                        \
    {                                                                                              \
        const struct exec_call *const call = opaque;                                               \
        const struct start *const start = call->start;                                             \
        return NEXT(name) arguments;                                                               \
    }                                                                                              \
    REPLACE(int, name, parameters)                                                                 \
    {                                                                                              \
        lifecycle_before_exec();                                                                   \
        return offspring_run(&(struct start){plain_path, searches, argv, envp}, exec_in_sandbox,   \
                             &(struct exec_call){.forward = forward_##name, __VA_ARGS__});         \
    }

struct spawn_call {
    pid_t *pid;
    const void *actions;
    const void *attributes;
};

/* libc starts these children without running fork's handlers or our exec. */
#define SPAWN_HOOK(name, searches)                                                                 \
    DECLARE_NEXT(                                                                                  \
        int, name,                                                                                 \
        (pid_t *, const char *, const void *, const void *, char *const *, char *const *));        \
    static int forward_##name(const void *opaque, const struct start *start)                       \
    {                                                                                              \
        const struct spawn_call *const call = opaque;                                              \
        return NEXT(name)(call->pid, start->path, call->actions, call->attributes, start->argv,    \
                          start->environment);                                                     \
    }                                                                                              \
    REPLACE(int, name,                                                                             \
            (pid_t * pid, const char *path, const void *actions, const void *attributes,           \
             char *const *argv, char *const *envp))                                                \
    {                                                                                              \
        return offspring_run(&(struct start){path, (searches) && path != NULL, argv, envp},        \
                             forward_##name, &(struct spawn_call){pid, actions, attributes});      \
    }

/* `arguments` are in terms of `shell`. */
#define SHELL_HOOK(type, name, parameters, arguments)                                              \
    HOOK(type, name, parameters)                                                                   \
    {                                                                                              \
        const struct shell_command shell = offspring_command(command);                             \
        type result = NEXT(name) arguments;                                                        \
        offspring_free_command(shell);                                                             \
        return result;                                                                             \
    }

/* clang-format off */
EXEC_HOOK(execve, (const char *path, char *const *argv, char *const *envp),
          (start->path, start->argv, environment), path, false, .flags = 0)
EXEC_HOOK(execvpe, (const char *file, char *const *argv, char *const *envp),
          (start->path, start->argv, environment), file, file != NULL, .flags = 0)
EXEC_HOOK(fexecve, (int fd, char *const *argv, char *const *envp),
          (call->at, start->argv, environment), NULL, false, .at = fd)
EXEC_HOOK(execveat, (int at, const char *path, char *const *argv, char *const *envp, int flags),
          (call->at, start->path != NULL ? start->path : call->path, start->argv, environment,
           call->flags),
          at == AT_FDCWD && flags == 0 ? path : NULL, false, .at = at, .path = path, .flags = flags)

SPAWN_HOOK(posix_spawn, false)
SPAWN_HOOK(posix_spawnp, true)
SHELL_HOOK(int, system, (const char *command), (shell.text))
SHELL_HOOK(FILE *, popen, (const char *command, const char *mode), (shell.text, mode))

REPLACE(int, execv, (const char *path, char *const *argv))
/* clang-format on */
{
    return hook_execve(path, argv, environ);
}

REPLACE(int, execvp, (const char *file, char *const *argv))
{
    return hook_execvpe(file, argv, environ);
}

enum list_form {
    LIST_PLAIN,
    LIST_SEARCHES_PATH,
    LIST_HAS_ENVIRONMENT,
};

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
