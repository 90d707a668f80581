/* Defining hooks, and reaching the definitions that they stand in front of. */
#ifndef RWSCHED_PROCESS_NEXT_H
#define RWSCHED_PROCESS_NEXT_H

#include "os/system.h"

#include <errno.h>

#define EXPORT __attribute__((visibility("default")))

typedef void any_function(void);

/* The linker gathers these into one array, so their size must equal their alignment. */
struct next_symbol {
    _Alignas(32) _Atomic(any_function *) function;
    const char *name;
    const char *version; /* or NULL for the default */
};

any_function *next_resolve(struct next_symbol *symbol);

/* Looks up every symbol, so that no hook need call the loader from a signal handler. */
void next_resolve_all(void);

static inline any_function *next_function(struct next_symbol *symbol)
{
    any_function *const function = atomic_load_explicit(&symbol->function, memory_order_relaxed);

    /* Hooks can run before our constructor. */
    return __builtin_expect(function != NULL, 1) ? function : next_resolve(symbol);
}

/* The program's call, to be passed on. Its function takes up to six words, ignores the rest, and
 * returns one. */
struct next_call {
    any_function *function;
    const long *number; /* if that is syscall(2), the one to give it; otherwise NULL */
    long words[6];
};

static inline long next_call(const struct next_call *call)
{
    long (*const function)(long, ...) = (long (*)(long, ...))call->function;
    const long *const w = call->words;

    return call->number != NULL ? function(*call->number, w[0], w[1], w[2], w[3], w[4], w[5])
                                : function(w[0], w[1], w[2], w[3], w[4], w[5]);
}

/* From the kernel's form of a result to libc's. */
static inline long with_errno(long result)
{
    if (result < 0)
        errno = (int)-result;
    return result < 0 ? -1 : result;
}

/* Makes NEXT(name) usable in this file. */
#define DECLARE_NEXT_VERSION(result, name_, parameters, version_)                                  \
    typedef result next_type_##name_ parameters;                                                   \
    static struct next_symbol next_symbol_##name_                                                  \
        __attribute__((used, section("rwsched_next"))) = {.name = #name_, .version = (version_)}

#define DECLARE_NEXT(result, name, parameters) DECLARE_NEXT_VERSION(result, name, parameters, NULL)

#define NEXT(name) ((next_type_##name *)next_function(&next_symbol_##name))

/* Starts the definition of an exported function. Its C name differs from its symbol, so that no
 * header's macros, fortified wrappers or non-null attributes apply to it. */
#define REPLACE(result, name, parameters)                                                          \
    EXPORT result hook_##name parameters __asm__(#name);                                           \
    result hook_##name parameters

/* For a variadic function that takes no more than words. Every 64-bit ABI passes those as it would
 * named ones, and one that was left out is passed on as it is found. */
#define HOOK_OF_WORDS(result, name, declared, parameters)                                          \
    DECLARE_NEXT(result, name, declared);                                                          \
    REPLACE(result, name, parameters)

#define HOOK(result, name, parameters)                                                             \
    DECLARE_NEXT(result, name, parameters);                                                        \
    REPLACE(result, name, parameters)

/* One whose result is an expression in terms of `call`, or of its words. */
#define HOOK_AS_CALL(result, name, expression)                                                     \
    HOOK(result, name, (long a, long b, long c, long d, long e, long f))                           \
    {                                                                                              \
        struct next_call call = {(any_function *)NEXT(name), NULL, {a, b, c, d, e, f}};            \
        return (result)(expression);                                                               \
    }

/* One that does something first, and then only passes the call on. */
#define HOOK_AFTER(first, result, name, parameters, arguments)                                     \
    HOOK(result, name, parameters)                                                                 \
    {                                                                                              \
        first;                                                                                     \
        return NEXT(name) arguments;                                                               \
    }

/* Finding liburing's functions. They are not looked up with the rest, since most
 * programs have no liburing, and some load it later. */

/* NULL if it is nowhere. `caller` is an address in the code that asked for it. */
any_function *liburing_function(struct next_symbol *symbol, const void *caller);

/* Whether every function found so far is of a liburing whose structures we know. */
bool liburing_is_known(void);

#endif
