/* The shape that all stdio hooks share. */
#ifndef RWSCHED_HOOKS_STDIO_HOOK_H
#define RWSCHED_HOOKS_STDIO_HOOK_H

#include "entry/blocking/stream.h"

/* `length` is the most that the call can move, and `moved` what it did, in terms of `result`. */
#define STREAM_HOOK(type, name, parameters, arguments, stream, operation, length, moved)           \
    HOOK(type, name, parameters)                                                                   \
    {                                                                                              \
        const uint64_t wanted = (length);                                                          \
        struct stream_watch watch;                                                                 \
        if (wanted == 0 ||                                                                         \
            (wanted != UNKNOWN_LENGTH && stream_buffer_covers(stream, operation, wanted)))         \
            return NEXT(name) arguments;                                                           \
        stream_watch_begin(&watch, stream, operation, wanted);                                     \
        type result = NEXT(name) arguments;                                                        \
        stream_watch_end(&watch, moved);                                                           \
        return result;                                                                             \
    }

#define BLOCK_HOOK(name, pointer, operation)                                                       \
    STREAM_HOOK(size_t, name, (pointer buffer, size_t size, size_t count, FILE * stream),          \
                (buffer, size, count, stream), stream, operation, size *count, result *size)

/* A variadic function, in terms of the hook that takes its `list`. */
#define VARIADIC_HOOK(name, parameters, call)                                                      \
    REPLACE(int, name, parameters)                                                                 \
    {                                                                                              \
        va_list list;                                                                              \
        va_start(list, format);                                                                    \
        const int result = call;                                                                   \
        va_end(list);                                                                              \
        return result;                                                                             \
    }

#endif
