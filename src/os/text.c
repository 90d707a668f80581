#include "os/text.h"

#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

struct text text_over(char *buffer, size_t capacity)
{
    buffer[0] = '\0';
    return (struct text){.data = buffer, .capacity = capacity};
}

static void advance(struct text *text, size_t wanted)
{
    const size_t room = text->capacity - 1 - text->length;

    text->overflowed |= wanted > room;
    text->length += min_u64(wanted, room);
    text->data[text->length] = '\0';
}

void text_add_bytes(struct text *text, const char *bytes, size_t count)
{
    memcpy(text->data + text->length, bytes, min_u64(count, text->capacity - 1 - text->length));
    advance(text, count);
}

void text_add(struct text *text, const char *string)
{
    text_add_bytes(text, string, strlen(string));
}

struct text text_join(char *buffer, size_t capacity, ...)
{
    struct text text = text_over(buffer, capacity);
    va_list strings;

    va_start(strings, capacity);
    for (const char *string; (string = va_arg(strings, const char *)) != NULL;)
        text_add(&text, string);
    va_end(strings);
    return text;
}

void text_add_list_item(struct text *text, const char **list)
{
    const size_t length = strcspn(*list, ",");

    text_add_bytes(text, *list, length);
    *list += length + ((*list)[length] == ',');
}

void text_add_number(struct text *text, uint64_t number)
{
    char digits[20];
    size_t first = sizeof digits;

    do {
        digits[--first] = (char)('0' + number % 10);
        number /= 10;
    } while (number != 0);
    text_add_bytes(text, digits + first, sizeof digits - first);
}

void text_vprintf(struct text *text, const char *format, va_list arguments)
{
    const int wanted =
        vsnprintf(text->data + text->length, text->capacity - text->length, format, arguments);

    advance(text, wanted > 0 ? (size_t)wanted : 0);
}

void text_printf(struct text *text, const char *format, ...)
{
    TEXT_ADD_FORMAT(text, format);
}

uint64_t text_read_number(const char *string)
{
    uint64_t number = 0;

    for (; *string >= '0' && *string <= '9'; string++)
        number = number * 10 + (uint64_t)(*string - '0');
    return number;
}

uint64_t text_hash(uint64_t hash, const char *string)
{
    hash ^= UINT64_C(0xcbf29ce484222325);
    do
        hash = (hash ^ (unsigned char)*string) * UINT64_C(0x100000001b3);
    while (*string++ != '\0');
    return hash;
}

size_t utf8_length(const char *string)
{
    static const uint32_t least_of_length[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *const bytes = (const unsigned char *)string;

    if (bytes[0] < 0x80)
        return 1;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;

    const size_t length = 2U + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
    uint32_t code = bytes[0] & (0x7fU >> length);

    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (bytes[i] & 0x3fU);
    }
    if (code < least_of_length[length] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
        return 0;
    return length;
}

static bool is_control(const unsigned char *bytes)
{
    return bytes[0] < 0x20 || bytes[0] == 0x7f || (bytes[0] == 0xc2 && bytes[1] < 0xa0);
}

void text_add_printable(struct text *text, const char *string)
{
    static const char hex[] = "0123456789abcdef";

    while (*string != '\0') {
        const unsigned char *const bytes = (const unsigned char *)string;
        const size_t length = utf8_length(string);
        const char escape[] = {'\\', 'x', hex[bytes[0] >> 4], hex[bytes[0] & 0xf]};
        const bool is_shown = length != 0 && !is_control(bytes);

        text_add_bytes(text, is_shown ? string : escape, is_shown ? length : sizeof escape);
        string += is_shown ? length : 1;
    }
}

static struct figure figure_in_units(uint64_t value, uint64_t base, const char *const *units)
{
    struct figure figure;
    uint64_t scale = 1;

    for (; units[1] != NULL && value / scale >= 1000; units++)
        scale *= base;

    const uint64_t hundredths = (uint64_t)((uint128_t)value * 100 / scale);
    char fraction[] = {'.', (char)('0' + hundredths / 10 % 10), (char)('0' + hundredths % 10), 0};

    fraction[scale == 1 || hundredths >= 10000 ? 0 : hundredths >= 1000 ? 2 : 3] = '\0';
    TEXT_JOIN(figure.text, figure_of_number(hundredths / 100).text, fraction, " ", units[0]);
    return figure;
}

struct figure figure_of_number(uint64_t number)
{
    struct figure figure;
    struct text text = text_over(figure.text, sizeof figure.text);

    text_add_number(&text, number);
    return figure;
}

struct figure figure_of_size(uint64_t bytes)
{
    return figure_in_units(bytes, KIB,
                           (const char *const[]){"B", "KiB", "MiB", "GiB", "TiB", "PiB", NULL});
}

struct figure figure_of_time(uint64_t time)
{
    return time == 0
               ? figure_of_number(0)
               : figure_in_units(time, 1000, (const char *const[]){"ns", "us", "ms", "s", NULL});
}

struct figure figure_of_device(dev_t device)
{
    struct figure figure;

    TEXT_JOIN(figure.text, figure_of_number(major(device)).text, ":",
              figure_of_number(minor(device)).text);
    return figure;
}
