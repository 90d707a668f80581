/* The wide-character functions of stdio. Their buffers do not show how many bytes moved, so they
 * are charged as metadata is, by what the kernel counted. */
#include "entry/blocking/blocking.h"
#include "hooks/stdio_hook.h"

#include <stdarg.h>
#include <wchar.h>

#define WIDE_HOOK(type, name, parameters, arguments, stream)                                       \
    METADATA_HOOK(type, name, parameters, arguments, stream_fd(stream), NULL, CALL_LOOK_UP, false)

#define CHARACTER_HOOKS(suffix)                                                                    \
    WIDE_HOOK(wint_t, fgetwc##suffix, (FILE * stream), (stream), stream)                           \
    WIDE_HOOK(wint_t, getwc##suffix, (FILE * stream), (stream), stream)                            \
    WIDE_HOOK(wint_t, getwchar##suffix, (void), (), stdin)                                         \
    WIDE_HOOK(wint_t, fputwc##suffix, (wchar_t letter, FILE * stream), (letter, stream), stream)   \
    WIDE_HOOK(wint_t, putwc##suffix, (wchar_t letter, FILE * stream), (letter, stream), stream)    \
    WIDE_HOOK(wint_t, putwchar##suffix, (wchar_t letter), (letter), stdout)                        \
    WIDE_HOOK(int, fputws##suffix, (const wchar_t *text, FILE *stream), (text, stream), stream)    \
    WIDE_HOOK(wchar_t *, fgetws##suffix, (wchar_t * line, int size, FILE *stream),                 \
              (line, size, stream), stream)                                                        \
    WIDE_HOOK(wchar_t *, __fgetws##suffix##_chk,                                                   \
              (wchar_t * line, size_t room, int size, FILE *stream), (line, room, size, stream),   \
              stream)

#define FORMAT_HOOKS(prefix, kind)                                                                 \
    WIDE_HOOK(int, prefix##vfw##kind, (FILE * stream, const wchar_t *format, va_list list),        \
              (stream, format, list), stream)                                                      \
    VARIADIC_HOOK(prefix##fw##kind, (FILE * stream, const wchar_t *format, ...),                   \
                  hook_##prefix##vfw##kind(stream, format, list))

/* clang-format off */
CHARACTER_HOOKS()
CHARACTER_HOOKS(_unlocked)
FORMAT_HOOKS(, printf)
FORMAT_HOOKS(, scanf)
FORMAT_HOOKS(__isoc99_, scanf)
FORMAT_HOOKS(__isoc23_, scanf)

WIDE_HOOK(int, __vfwprintf_chk, (FILE *stream, int level, const wchar_t *format, va_list list),
          (stream, level, format, list), stream)
VARIADIC_HOOK(__fwprintf_chk, (FILE *stream, int level, const wchar_t *format, ...),
              hook___vfwprintf_chk(stream, level, format, list))
VARIADIC_HOOK(wprintf, (const wchar_t *format, ...), hook_vfwprintf(stdout, format, list))
VARIADIC_HOOK(__wprintf_chk, (int level, const wchar_t *format, ...),
              hook___vfwprintf_chk(stdout, level, format, list))
VARIADIC_HOOK(__isoc99_wscanf, (const wchar_t *format, ...),
              hook___isoc99_vfwscanf(stdin, format, list))
VARIADIC_HOOK(__isoc23_wscanf, (const wchar_t *format, ...),
              hook___isoc23_vfwscanf(stdin, format, list))
