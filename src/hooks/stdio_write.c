/* The stdio functions that can write to a stream's descriptor. */
#include "hooks/stdio_hook.h"

#include <stdarg.h>
#include <string.h>

#define CHARACTER_HOOK(name)                                                                       \
    STREAM_HOOK(int, name, (int letter, FILE *stream), (letter, stream), stream, OP_WRITE, 1,      \
                result != EOF)

#define STDOUT_CHARACTER_HOOK(name)                                                                \
    STREAM_HOOK(int, name, (int letter), (letter), stdout, OP_WRITE, 1, result != EOF)

#define STRING_HOOK(name)                                                                          \
    STREAM_HOOK(int, name, (const char *text, FILE *stream), (text, stream), stream, OP_WRITE,     \
                strlen(text), result != EOF ? wanted : 0)

#define FORMAT_HOOK(name, parameters, arguments)                                                   \
    STREAM_HOOK(int, name, parameters, arguments, stream, OP_WRITE, UNKNOWN_LENGTH,                \
                result > 0 ? (uint64_t)result : 0)

#define FD_FORMAT_HOOK(name, parameters, arguments)                                                \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        struct stream_watch watch;                                                                 \
        const bool is_scheduled = stream_watch_fd(&watch, fd, OP_WRITE, UNKNOWN_LENGTH);           \
        const int result = NEXT(name) arguments;                                                   \
        if (is_scheduled && result > 0)                                                            \
            stream_charge(&watch, (uint64_t)result);                                               \
        return result;                                                                             \
    }

#define FLUSH_HOOK(name)                                                                           \
    HOOK(int, name, (FILE * stream))                                                               \
    {                                                                                              \
        return stream != NULL ? stream_flush(NEXT(name), stream) : stream_flush_all(NEXT(name));   \
    }

/* A seek writes out what is buffered, or else may fill the buffer at the new place. */
#define SEEK_HOOK(name, parameters, arguments)                                                     \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        const bool writes = stream_has_output(stream);                                             \
        struct stream_watch watch;                                                                 \
        stream_watch_seek(&watch, stream, writes);                                                 \
        const int result = NEXT(name) arguments;                                                   \
        stream_watch_end(&watch, writes ? 0 : UNKNOWN_LENGTH);                                     \
        return result;                                                                             \
    }

/* clang-format off */
BLOCK_HOOK(fwrite, const void *, OP_WRITE)
BLOCK_HOOK(fwrite_unlocked, const void *, OP_WRITE)

CHARACTER_HOOK(fputc)
CHARACTER_HOOK(fputc_unlocked)
CHARACTER_HOOK(putc)
CHARACTER_HOOK(putc_unlocked)
CHARACTER_HOOK(_IO_putc)
STDOUT_CHARACTER_HOOK(putchar)
STDOUT_CHARACTER_HOOK(putchar_unlocked)

/* Where the inline form of putc goes when the buffer is full. */
STREAM_HOOK(int, __overflow, (FILE *stream, int letter), (stream, letter), stream, OP_WRITE,
            UNKNOWN_LENGTH, letter != EOF && result != EOF)

STREAM_HOOK(int, putw, (int word, FILE *stream), (word, stream), stream, OP_WRITE, sizeof word,
            result == 0 ? wanted : 0)

STRING_HOOK(fputs)
STRING_HOOK(fputs_unlocked)
STREAM_HOOK(int, puts, (const char *text), (text), stdout, OP_WRITE, strlen(text) + 1,
            result != EOF ? wanted : 0)

FORMAT_HOOK(vfprintf, (FILE *stream, const char *format, va_list list), (stream, format, list))
FORMAT_HOOK(__vfprintf_chk, (FILE *stream, int level, const char *format, va_list list),
            (stream, level, format, list))
FD_FORMAT_HOOK(vdprintf, (int fd, const char *format, va_list list), (fd, format, list))
FD_FORMAT_HOOK(__vdprintf_chk, (int fd, int level, const char *format, va_list list),
               (fd, level, format, list))

VARIADIC_HOOK(printf, (const char *format, ...), hook_vfprintf(stdout, format, list))
VARIADIC_HOOK(fprintf, (FILE *stream, const char *format, ...), hook_vfprintf(stream, format, list))
VARIADIC_HOOK(dprintf, (int fd, const char *format, ...), hook_vdprintf(fd, format, list))
VARIADIC_HOOK(__printf_chk, (int level, const char *format, ...),
              hook___vfprintf_chk(stdout, level, format, list))
VARIADIC_HOOK(__fprintf_chk, (FILE *stream, int level, const char *format, ...),
              hook___vfprintf_chk(stream, level, format, list))
VARIADIC_HOOK(__dprintf_chk, (int fd, int level, const char *format, ...),
              hook___vdprintf_chk(fd, level, format, list))

FLUSH_HOOK(fflush)
FLUSH_HOOK(fflush_unlocked)

SEEK_HOOK(fseek, (FILE *stream, long offset, int whence), (stream, offset, whence))
SEEK_HOOK(fseeko, (FILE *stream, off_t offset, int whence), (stream, offset, whence))
SEEK_HOOK(fseeko64, (FILE *stream, off_t offset, int whence), (stream, offset, whence))
SEEK_HOOK(fsetpos, (FILE *stream, const fpos_t *position), (stream, position))
SEEK_HOOK(fsetpos64, (FILE *stream, const fpos64_t *position), (stream, position))

REPLACE(int, vprintf, (const char *format, va_list list))
/* clang-format on */
{
    return hook_vfprintf(stdout, format, list);
}

REPLACE(int, __vprintf_chk, (int level, const char *format, va_list list))
{
    return hook___vfprintf_chk(stdout, level, format, list);
}

HOOK(void, rewind, (FILE * stream))
{
    const bool writes = stream_has_output(stream);
    struct stream_watch watch;

    stream_watch_seek(&watch, stream, writes);
    NEXT(rewind)(stream);
    stream_watch_end(&watch, writes ? 0 : UNKNOWN_LENGTH);
}
