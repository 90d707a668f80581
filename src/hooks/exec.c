/* The ways in which a process is replaced. All end in one of four, which take an environment. */
#include "lifecycle/lifecycle.h"
#include "lifecycle/sandbox.h"
#include "process/next.h"

#include <stdarg.h>
#include <unistd.h>

struct exec_call {
    int at;
    const char *path;
    char *const *argv;
    int flags;
};

/* `arguments` are in terms of `call` and `environment`. */
#define EXEC_HOOK(name, parameters, arguments, ...)                                                \
    DECLARE_NEXT(int, name, parameters);                                                           \
    static int forward_##name(const void *opaque, char *const *environment)                        \
    {                                                                                              \
        const struct exec_call *const call = opaque;                                               \
        return NEXT(name) arguments;                                                               \
    }                                                                                              \
    REPLACE(int, name, parameters)                                                                 \
    {                                                                                              \
        lifecycle_before_exec();                                                                   \
        return sandbox_exec(forward_##name, &(struct exec_call){__VA_ARGS__}, envp);               \
    }

/* clang-format off */
EXEC_HOOK(execve, (const char *path, char *const *argv, char *const *envp),
          (call->path, call->argv, environment), .path = path, .argv = argv)
EXEC_HOOK(execvpe, (const char *file, char *const *argv, char *const *envp),
          (call->path, call->argv, environment), .path = file, .argv = argv)
EXEC_HOOK(fexecve, (int fd, char *const *argv, char *const *envp),
          (call->at, call->argv, environment), .at = fd, .argv = argv)
EXEC_HOOK(execveat, (int at, const char *path, char *const *argv, char *const *envp, int flags),
          (call->at, call->path, call->argv, environment, call->flags), at, path, argv, flags)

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
