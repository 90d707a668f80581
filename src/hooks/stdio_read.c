/* The stdio functions that can read from a stream's descriptor. */
#include "hooks/stdio_hook.h"

#include <stdarg.h>
#include <string.h>

#define CHARACTER_HOOK(name)                                                                       \
    STREAM_HOOK(int, name, (FILE * stream), (stream), stream, OP_READ, 1, result != EOF)

#define STDIN_CHARACTER_HOOK(name)                                                                 \
    STREAM_HOOK(int, name, (void), (), stdin, OP_READ, 1, result != EOF)

#define LINE_HOOK(name, parameters, arguments)                                                     \
    STREAM_HOOK(char *, name, parameters, arguments, stream, OP_READ, (unsigned)size,              \
                result != NULL ? strlen(result) : 0)

#define DELIMITED_HOOK(name, parameters, arguments)                                                \
    STREAM_HOOK(ssize_t, name, parameters, arguments, stream, OP_READ, UNKNOWN_LENGTH,             \
                result > 0 ? (uint64_t)result : 0)

/* An overflow goes to libc, which ends the program. */
#define CHECKED_BLOCK_HOOK(name, plain)                                                            \
    HOOK(size_t, name, (void *buffer, size_t room, size_t size, size_t count, FILE *stream))       \
    {                                                                                              \
        size_t length;                                                                             \
        if (__builtin_mul_overflow(size, count, &length) || length > room)                         \
            return NEXT(name)(buffer, room, size, count, stream);                                  \
        return plain(buffer, size, count, stream);                                                 \
    }

#define SCAN_HOOKS(prefix)                                                                         \
    STREAM_HOOK(int, prefix##vfscanf, (FILE * stream, const char *format, va_list list),           \
                (stream, format, list), stream, OP_READ, UNKNOWN_LENGTH, UNKNOWN_LENGTH)           \
    VARIADIC_HOOK(prefix##fscanf, (FILE * stream, const char *format, ...),                        \
                  hook_##prefix##vfscanf(stream, format, list))                                    \
    VARIADIC_HOOK(prefix##scanf, (const char *format, ...),                                        \
                  hook_##prefix##vfscanf(stdin, format, list))                                     \
    REPLACE(int, prefix##vscanf, (const char *format, va_list list))                               \
    {                                                                                              \
        return hook_##prefix##vfscanf(stdin, format, list);                                        \
    }

/* clang-format off */
BLOCK_HOOK(fread, void *, OP_READ)
BLOCK_HOOK(fread_unlocked, void *, OP_READ)
CHECKED_BLOCK_HOOK(__fread_chk, hook_fread)
CHECKED_BLOCK_HOOK(__fread_unlocked_chk, hook_fread_unlocked)

CHARACTER_HOOK(fgetc)
CHARACTER_HOOK(fgetc_unlocked)
CHARACTER_HOOK(getc)
CHARACTER_HOOK(getc_unlocked)
CHARACTER_HOOK(_IO_getc)
STDIN_CHARACTER_HOOK(getchar)
STDIN_CHARACTER_HOOK(getchar_unlocked)

/* Where the inline form of getc goes when the buffer is empty. */
CHARACTER_HOOK(__uflow)
STREAM_HOOK(int, __underflow, (FILE *stream), (stream), stream, OP_READ, 1, 0)
STREAM_HOOK(int, getw, (FILE *stream), (stream), stream, OP_READ, sizeof(int), UNKNOWN_LENGTH)

LINE_HOOK(fgets, (char *line, int size, FILE *stream), (line, size, stream))
LINE_HOOK(fgets_unlocked, (char *line, int size, FILE *stream), (line, size, stream))
LINE_HOOK(__fgets_chk, (char *line, size_t room, int size, FILE *stream),
          (line, room, size, stream))
LINE_HOOK(__fgets_unlocked_chk, (char *line, size_t room, int size, FILE *stream),
          (line, room, size, stream))

DELIMITED_HOOK(getline, (char **line, size_t *size, FILE *stream), (line, size, stream))
DELIMITED_HOOK(getdelim, (char **line, size_t *size, int delimiter, FILE *stream),
               (line, size, delimiter, stream))
DELIMITED_HOOK(__getdelim, (char **line, size_t *size, int delimiter, FILE *stream),
               (line, size, delimiter, stream))

SCAN_HOOKS()
SCAN_HOOKS(__isoc99_)
/* These are from glibc 2.38, which a program may have though we were built with an older one. */
SCAN_HOOKS(__isoc23_)
