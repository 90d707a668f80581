#include "os/text.h"
#include "rules/condition.h"

#include <string.h>

/* Reads one character as a number that sorts as UTF-8 does. A stray byte is a character too. */
static uint32_t take_character(const char **text)
{
    const size_t length = max_u64(utf8_length(*text), 1);
    uint32_t character = 0;

    for (size_t i = 0; i < length; i++)
        character = character << 8 | (unsigned char)*(*text)++;
    return character;
}

/* The `]` that ends the set at `pattern`, or NULL if the `[` stands for itself. */
static const char *set_end(const char *pattern)
{
    pattern += pattern[1] == '!' || pattern[1] == '^' ? 2 : 1;
    return *pattern == '\0' ? NULL : strchr(pattern + 1, ']');
}

static bool set_holds(const char *set, const char *end, uint32_t character)
{
    const bool is_negated = *set == '!' || *set == '^';

    for (set += is_negated; set < end;) {
        const uint32_t first = take_character(&set);
        uint32_t last = first;

        if (*set == '-' && set + 1 < end) {
            set++;
            last = take_character(&set);
        }
        if (character >= first && character <= last)
            return !is_negated;
    }
    return is_negated;
}

/* Matches one element of the pattern, other than `*`, against one character; advances both. */
static bool take_match(const char **pattern, const char **text)
{
    const uint32_t character = take_character(text);
    const char *const start = *pattern;
    const char *const end = *start == '[' ? set_end(start) : NULL;

    if (*start == '\0')
        return false;
    if (end != NULL) {
        *pattern = end + 1;
        return set_holds(start + 1, end, character);
    }
    if (*start == '\\' && start[1] != '\0')
        (*pattern)++;
    return take_character(pattern) == character || *start == '?';
}

bool glob_matches(const char *pattern, const char *text)
{
    /* Only the latest star need ever be retried: it can absorb whatever an earlier one would. */
    const char *after_star = NULL;
    const char *retry_at = NULL;

    while (*text != '\0') {
        if (*pattern == '*') {
            after_star = ++pattern;
            retry_at = text;
            if (*pattern == '\0')
                return true;
        } else if (!take_match(&pattern, &text)) {
            if (after_star == NULL)
                return false;
            take_character(&retry_at);
            pattern = after_star;
            text = retry_at;
        }
    }
    return pattern[strspn(pattern, "*")] == '\0';
}
