#include "rules/value.h"

#include "core/bucket.h"
#include "rules/suggest.h"

#include <string.h>

#define KILO UINT64_C(1000)

/* Further digits of a fraction are below any unit's precision. */
#define FINEST_FRACTION UINT64_C(1000000000000)

struct unit {
    const char *name;
    uint64_t scale;
};

/* Each table starts with the names that figure_of_value writes, largest first. */
static const struct unit byte_units[] = {
    {"T", KIB *GIB},
    {"G", GIB},
    {"M", MIB},
    {"K", KIB},
    {"", 1},
    {"B", 1},
    {"KiB", KIB},
    {"MiB", MIB},
    {"GiB", GIB},
    {"TiB", KIB *GIB},
    {"KB", KILO},
    {"MB", KILO *KILO},
    {"GB", KILO *KILO *KILO},
    {"TB", KILO *KILO *KILO *KILO},
    {NULL, 0},
};
static const struct unit count_units[] = {{"M", KILO *KILO}, {"k", KILO}, {"", 1}, {NULL, 0}};
static const struct unit time_units[] = {
    {"s", SECOND}, {"ms", MILLISECOND},      {"us", MICROSECOND},
    {"ns", 1},     {"\u00b5s", MICROSECOND}, {"\u03bcs", MICROSECOND},
    {NULL, 0},
};
static const struct unit factor_units[] = {{"", RATE_FACTOR_ONE}, {NULL, 0}};

static const struct {
    const struct unit *units;
    const char *example;
} kinds[] = {
    [VALUE_BYTES] = {byte_units, "a number of bytes, such as 4096, 512K or 1.5G"},
    [VALUE_COUNT] = {count_units, "a count, such as 500 or 90k"},
    [VALUE_TIME] = {time_units, "a time with its unit, such as 750us, 20ms or 1s"},
    [VALUE_FACTOR] = {factor_units, "a plain number, such as 0.8"},
};

static bool is_digit(char letter)
{
    return letter >= '0' && letter <= '9';
}

static uint64_t unit_scale(enum value_kind kind, const char *suffix)
{
    char name[8];
    size_t length = strlen(suffix);

    if (kind <= VALUE_COUNT && length >= 2 && keyword_equals(suffix + length - 2, "/s"))
        length -= 2;
    if (length >= sizeof name)
        return 0;
    memcpy(name, suffix, length);
    name[length] = '\0';

    const struct unit *unit = kinds[kind].units;

    while (unit->name != NULL && !keyword_equals(unit->name, name))
        unit++;
    return unit->scale;
}

bool value_parse(enum value_kind kind, const char *text, uint64_t *value)
{
    uint128_t whole = 0;
    uint64_t fraction = 0;
    uint64_t denominator = 1;

    if (!is_digit(text[text[0] == '.']))
        return false;
    for (; is_digit(*text); text++) {
        if (whole <= UINT64_MAX)
            whole = whole * 10 + (unsigned)(*text - '0');
    }
    for (text += *text == '.'; is_digit(*text); text++) {
        if (denominator < FINEST_FRACTION) {
            fraction = fraction * 10 + (unsigned)(*text - '0');
            denominator *= 10;
        }
    }

    const uint64_t scale = unit_scale(kind, text);
    const bool is_bare_zero = whole == 0 && fraction == 0 && *text == '\0';
    const uint128_t exact =
        whole * scale + ((uint128_t)fraction * scale + denominator / 2) / denominator;

    *value = exact > UINT64_MAX ? UINT64_MAX : (uint64_t)exact;
    return scale != 0 || is_bare_zero;
}

struct figure figure_of_value(enum value_kind kind, uint64_t value)
{
    const struct unit *unit = kinds[kind].units;
    struct figure figure;

    if (kind == VALUE_FACTOR) {
        const uint64_t ten_thousandths = (value * 10000 + RATE_FACTOR_ONE / 2) / RATE_FACTOR_ONE;
        uint64_t rest = ten_thousandths % 10000;
        struct text text = TEXT_JOIN(figure.text, figure_of_number(ten_thousandths / 10000).text,
                                     rest != 0 ? "." : "");

        for (; rest != 0; rest = rest % 1000 * 10)
            text_add_number(&text, rest / 1000);
        return figure;
    }
    while (value % unit->scale != 0)
        unit++;
    TEXT_JOIN(figure.text, figure_of_number(value / unit->scale).text,
              value != 0 ? unit->name : "");
    return figure;
}

const char *value_example(enum value_kind kind)
{
    return kinds[kind].example;
}
