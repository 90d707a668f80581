#include "os/json.h"

void json_key(struct text *text, const char *key, const char *start)
{
    text_printf(text, "%s\"%s\": %s", text->data[text->length - 1] == '{' ? "" : ", ", key, start);
}

void json_number(struct text *text, const char *key, uint64_t number)
{
    json_key(text, key, figure_of_number(number).text);
}

void json_microseconds(struct text *text, uint64_t time)
{
    text_add_number(text, time / MICROSECOND);
    if (time % MICROSECOND != 0)
        text_printf(text, ".%03u", (unsigned)(time % MICROSECOND));
}

void json_time(struct text *text, const char *key, uint64_t time)
{
    json_key(text, key, "");
    json_microseconds(text, time);
}

void json_element(struct text *text, const char *opening)
{
    text_printf(text, "%s%s", text->data[text->length - 1] == '[' ? "" : ", ", opening);
}

void json_string(struct text *text, const char *key, const char *string)
{
    json_key(text, key, "\"");
    while (*string != '\0') {
        const unsigned char byte = (unsigned char)*string;
        const size_t length = utf8_length(string);

        /* A byte that is not UTF-8 is taken as Latin-1, which keeps different names different. */
        if (length == 0 || byte < 0x20 || byte == 0x7f || byte == '"' || byte == '\\')
            text_printf(text, "\\u%04x", byte);
        else
            text_add_bytes(text, string, length);
        string += max_u64(length, 1);
    }
    text_add(text, "\"");
}
