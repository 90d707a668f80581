/* Building text in a fixed buffer, with users' strings kept as text. Never allocates. */
#ifndef RWSCHED_OS_TEXT_H
#define RWSCHED_OS_TEXT_H

#include "core/units.h"

#include <stdarg.h>
#include <sys/types.h>

#define DIGITS "0123456789"
#define PRINTF_LIKE(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))

/* Always terminated. What does not fit is dropped, and `overflowed` says so. */
struct text {
    char *data;
    size_t capacity;
    size_t length;
    bool overflowed;
};

struct text text_over(char *buffer, size_t capacity);

/* Over a buffer of its own, which lasts to the end of the block. */
#define TEXT_OF_SIZE(capacity) text_over((char[capacity]){""}, sizeof(char[capacity]))

/* Text that starts with these strings, of which the last is NULL. Unlike text_printf, it needs
 * next to no stack. */
__attribute__((sentinel)) struct text text_join(char *buffer, size_t capacity, ...);
#define TEXT_JOIN(array, ...) text_join(array, sizeof(array), __VA_ARGS__, NULL)

void text_add_bytes(struct text *text, const char *bytes, size_t count);
void text_add(struct text *text, const char *string);
void text_add_number(struct text *text, uint64_t number);
PRINTF_LIKE(2) void text_printf(struct text *text, const char *format, ...);
__attribute__((format(printf, 2, 0))) void text_vprintf(struct text *text, const char *format,
                                                        va_list arguments);

/* For a variadic function, whose last named parameter is `format`. */
#define TEXT_ADD_FORMAT(text, format)                                                              \
    do {                                                                                           \
        va_list arguments;                                                                         \
        va_start(arguments, format);                                                               \
        text_vprintf(text, format, arguments);                                                     \
        va_end(arguments);                                                                         \
    } while (0)

/* A value in words, to be used within the expression that made it. */
struct figure {
    char text[24];
};

struct figure figure_of_number(uint64_t number);

/* Three digits and a unit, such as "24.0 MiB" or "1.25 ms". */
struct figure figure_of_size(uint64_t bytes);
struct figure figure_of_time(uint64_t time);

/* MAJ:MIN. */
struct figure figure_of_device(dev_t device);

/* For a terminal: controls and bytes that are not UTF-8 become \xNN. */
void text_add_printable(struct text *text, const char *string);

/* Adds what `*list` holds before its first comma, and moves `*list` past that. */
void text_add_list_item(struct text *text, const char **list);

/* The decimal number that starts `string`, or 0. Unlike strtoull, it leaves errno and the locale
 * alone. */
uint64_t text_read_number(const char *string);

/* Folds a string into a running hash (FNV-1a). Start from 0. */
uint64_t text_hash(uint64_t hash, const char *string);

/* The length of the valid UTF-8 character that starts `string`, or 0. */
size_t utf8_length(const char *string);

#endif
