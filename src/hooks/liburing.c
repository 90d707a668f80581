/* liburing, which makes its system calls inline: setting a ring up, its files, and submitting. */
#include "entry/uring/uring.h"
#include "process/next.h"
#include "process/process.h"

#include <errno.h>

/* `body` is an expression in terms of `next`. */
#define URING_HOOK(function, parameters, body)                                                     \
    static struct next_symbol symbol_##function = {.name = #function};                             \
    REPLACE(int, function, parameters)                                                             \
    {                                                                                              \
        __typeof__(hook_##function) *const next =                                                  \
            (__typeof__(hook_##function) *)liburing_function(&symbol_##function,                   \
                                                             __builtin_return_address(0));         \
        return next != NULL ? (body) : -ENOSYS;                                                    \
    }

#define SETUP_HOOK(function, is_seen, parameters, arguments)                                       \
    URING_HOOK(function, parameters,                                                               \
               uring_is_allowed((is_seen) && liburing_is_known()) ? next arguments : -ENOSYS)

static int submit(struct uring_call call, bool returns_count, const void *caller)
{
    static struct next_symbol plain = {.name = "io_uring_submit"};

    if (returns_count)
        call.submit = (int (*)(struct ring *))liburing_function(&plain, caller);
    return uring_submit(&call);
}

#define SUBMIT_HOOK(function, returns_count)                                                       \
    URING_HOOK(function, (struct ring * ring, long a, long b, long c, long d, long e),             \
               submit(                                                                             \
                   (struct uring_call){                                                            \
                       ring, {(any_function *)next, NULL, {(long)ring, a, b, c, d, e}}, NULL},     \
                   returns_count, __builtin_return_address(0)))

static bool keeps_files(int result)
{
    return result >= 0 && process_is_active() && liburing_is_known();
}

static int registered(int result, const struct ring *ring, const int *fds, unsigned count)
{
    if (keeps_files(result))
        fixed_files_register(ring, fds, count);
    return result;
}

static int updated(int result, const struct ring *ring, unsigned first, const int *fds)
{
    if (keeps_files(result))
        fixed_files_update(ring, first, fds, (unsigned)result);
    return result;
}

/* clang-format off */
SETUP_HOOK(io_uring_setup, false, (unsigned entries, void *parameters), (entries, parameters))
SETUP_HOOK(io_uring_queue_init, true, (unsigned entries, void *ring, unsigned flags),
           (entries, ring, flags))
SETUP_HOOK(io_uring_queue_init_params, true, (unsigned entries, void *ring, void *parameters),
           (entries, ring, parameters))
SETUP_HOOK(io_uring_queue_init_mem, true,
           (unsigned entries, void *ring, void *parameters, void *memory, size_t size),
           (entries, ring, parameters, memory, size))

SUBMIT_HOOK(io_uring_submit, true)
SUBMIT_HOOK(io_uring_submit_and_wait, true)
SUBMIT_HOOK(io_uring_submit_and_get_events, true)
SUBMIT_HOOK(io_uring_submit_and_wait_timeout, false)
SUBMIT_HOOK(io_uring_submit_and_wait_min_timeout, false)
SUBMIT_HOOK(io_uring_submit_and_wait_reg, false)

URING_HOOK(io_uring_register_files, (struct ring *ring, const int *fds, unsigned count),
           registered(next(ring, fds, count), ring, fds, count))
URING_HOOK(io_uring_register_files_tags,
           (struct ring *ring, const int *fds, const void *tags, unsigned count),
           registered(next(ring, fds, tags, count), ring, fds, count))
URING_HOOK(io_uring_register_files_sparse, (struct ring *ring, unsigned count),
           registered(next(ring, count), ring, NULL, count))
URING_HOOK(io_uring_register_files_update,
           (struct ring *ring, unsigned first, const int *fds, unsigned count),
           updated(next(ring, first, fds, count), ring, first, fds))
URING_HOOK(io_uring_register_files_update_tag,
           (struct ring *ring, unsigned first, const int *fds, const void *tags, unsigned count),
           updated(next(ring, first, fds, tags, count), ring, first, fds))
URING_HOOK(io_uring_unregister_files, (struct ring *ring), (fixed_files_forget(ring), next(ring)))

/* It returns nothing, and its caller looks at nothing. */
URING_HOOK(io_uring_queue_exit, (struct ring *ring), (fixed_files_forget(ring), next(ring)))
