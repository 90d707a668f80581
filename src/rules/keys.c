#include "rules/keys.h"

#include "rules/suggest.h"

#define MAX_IOPS UINT64_C(1000000000)
#define MAX_BANDWIDTH (100 * KIB * GIB)

#define RANGE(name_, kind_, least_, most_)                                                         \
    .name = (name_), .kind = (kind_), .least = (least_), .most = (most_)
#define OR_MAX(meaning) .word = "max", .word_means = (meaning)
#define CHOICE(name_, ...) .name = (name_), .choices = ((const char *const[]){__VA_ARGS__, NULL})

static const struct key device_key_list[DEVICE_KEYS] = {
    [DEVICE_READ_IOPS] = {RANGE("read_iops", VALUE_COUNT, 1, MAX_IOPS)},
    [DEVICE_WRITE_IOPS] = {RANGE("write_iops", VALUE_COUNT, 1, MAX_IOPS)},
    [DEVICE_READ_BANDWIDTH] = {RANGE("read_bandwidth", VALUE_BYTES, 16 * KIB, MAX_BANDWIDTH)},
    [DEVICE_WRITE_BANDWIDTH] = {RANGE("write_bandwidth", VALUE_BYTES, 16 * KIB, MAX_BANDWIDTH)},
    [DEVICE_RATE_FACTOR] = {RANGE("rate_factor", VALUE_FACTOR, RATE_FACTOR_ONE / 1000,
                                  100 * RATE_FACTOR_ONE)},
    [DEVICE_LATENCY_GOAL] = {RANGE("latency_goal", VALUE_TIME, MICROSECOND, SECOND)},
    [DEVICE_MAX_INFLIGHT] = {RANGE("max_inflight", VALUE_COUNT, 1, 60000), OR_MAX(UNLIMITED)},
    [DEVICE_MAX_REQUEST] = {RANGE("max_request", VALUE_BYTES, MIN_PART, 2 * GIB), OR_MAX(NO_SPLIT)},
    [DEVICE_COST] = {CHOICE("cost", "sum", "max")},
    [DEVICE_DUPLEX] = {CHOICE("duplex", "no", "yes")},
    [DEVICE_RELEASE] = {CHOICE("release", "completion", "time")},
    [DEVICE_GROUPS] = {RANGE("groups", VALUE_COUNT, 1, MAX_GROUPS), .word = "numa",
                       .word_means = GROUP_FOR_EACH_NODE},
};

static const struct key class_key_list[CLASS_KEYS] = {
    [LIMIT_RBPS] = {RANGE("rbps", VALUE_BYTES, 1, MAX_BANDWIDTH), OR_MAX(UNLIMITED)},
    [LIMIT_WBPS] = {RANGE("wbps", VALUE_BYTES, 1, MAX_BANDWIDTH), OR_MAX(UNLIMITED)},
    [LIMIT_BPS] = {RANGE("bps", VALUE_BYTES, 1, MAX_BANDWIDTH), OR_MAX(UNLIMITED)},
    [LIMIT_RIOPS] = {RANGE("riops", VALUE_COUNT, 1, MAX_IOPS), OR_MAX(UNLIMITED)},
    [LIMIT_WIOPS] = {RANGE("wiops", VALUE_COUNT, 1, MAX_IOPS), OR_MAX(UNLIMITED)},
    [LIMIT_IOPS] = {RANGE("iops", VALUE_COUNT, 1, MAX_IOPS), OR_MAX(UNLIMITED)},
    [CLASS_BURST] = {RANGE("burst", VALUE_TIME, 0, 3600 * SECOND)},
    [CLASS_SHARES] = {RANGE("shares", VALUE_COUNT, 1, MAX_SHARES)},
    [CLASS_CACHED] = {CHOICE("cached", "free", "charge")},
    [CLASS_WRITEBACK] = {CHOICE("writeback", "paced", "kernel")},
    [CLASS_YIELD] = {CHOICE("yield", "no", "yes")},
    [CLASS_YIELD_LATENCY] = {RANGE("yield_latency", VALUE_TIME, 10 * MICROSECOND, SECOND)},
    [CLASS_YIELD_MIN] = {RANGE("yield_min", VALUE_BYTES, 16 * KIB, MAX_BANDWIDTH)},
    [CLASS_P99] = {RANGE("p99", VALUE_TIME, MICROSECOND, 60 * SECOND), OR_MAX(NO_TARGET)},
    [CLASS_PAGE_CACHE] = {CHOICE("page_cache", "drop", "keep")},
};

static const struct key option_key_list[OPTION_KEYS] = {
    [OPTION_AIO] = {CHOICE("aio", "schedule", "bypass")},
    [OPTION_URING] = {CHOICE("uring", "schedule", "warn", "ignore", "deny")},
    [OPTION_AIO_CANCEL] = {CHOICE("aio_cancel", "kernel", "held")},
};

const struct key_table device_keys = {"device key", device_key_list, DEVICE_KEYS};
const struct key_table class_keys = {"class key", class_key_list, CLASS_KEYS};
const struct key_table option_keys = {"option", option_key_list, OPTION_KEYS};

bool keys_choose(const char *what, const char *typed, const char *const *names,
                 struct origin origin, size_t *index, struct rules_error *error)
{
    struct suggestion suggestion = {.typed = typed};
    struct text all = TEXT_OF_SIZE(256);

    for (*index = 0; names[*index] != NULL; ++*index) {
        if (keyword_equals(names[*index], typed))
            return true;
    }
    for (size_t i = 0; names[i] != NULL; i++) {
        suggestion_offer(&suggestion, names[i]);
        text_printf(&all, "%s%s", i == 0 ? "" : names[i + 1] != NULL ? ", " : " or ", names[i]);
    }
    if (suggestion.best != NULL)
        return rules_fail(error, origin, "unknown %s '%.80s'; did you mean '%s'?", what, typed,
                          suggestion.best);
    return rules_fail(error, origin, "unknown %s '%.80s'; use %s", what, typed, all.data);
}

bool keys_need_value(struct word word, struct origin origin, struct rules_error *error)
{
    return word.value != NULL ||
           rules_fail(error, origin,
                      "'%.80s' is not key=value; add the '=', or quote a value that has spaces",
                      word.key);
}

static bool parse_value(const struct key *key, const char *typed, struct origin origin,
                        uint64_t *value, struct rules_error *error)
{
    if (key->choices != NULL) {
        char what[48];

        return keys_choose(TEXT_JOIN(what, "'", key->name, "' value").data, typed, key->choices,
                           origin, value, error);
    }
    if (key->word != NULL && keyword_equals(typed, key->word)) {
        *value = key->word_means;
        return true;
    }
    if (!value_parse(key->kind, typed, value))
        return rules_fail(error, origin, "cannot read %s=%.80s; give %s", key->name, typed,
                          value_example(key->kind));
    if (*value == 0 && key->word != NULL && strcmp(key->word, "max") == 0)
        return rules_fail(error, origin,
                          "%s=%.80s would let nothing through; for no limit, use %s=max", key->name,
                          typed, key->name);
    return (*value >= key->least && *value <= key->most) ||
           rules_fail(error, origin, "%s=%.80s is out of range; use %s to %s%s%s", key->name, typed,
                      figure_of_value(key->kind, key->least).text,
                      figure_of_value(key->kind, key->most).text, key->word != NULL ? ", or " : "",
                      key->word != NULL ? key->word : "");
}

bool keys_parse(const struct key_table *table, struct word word, struct origin origin,
                struct settings *settings, struct rules_error *error)
{
    const char *names[ARRAY_LENGTH(settings->value) + 1] = {0};
    size_t index;
    uint64_t value = 0;

    for (size_t i = 0; i < table->count; i++)
        names[i] = table->keys[i].name;
    if (!keys_need_value(word, origin, error) ||
        !keys_choose(table->statement, word.key, names, origin, &index, error) ||
        !parse_value(&table->keys[index], word.value, origin, &value, error))
        return false;
    settings_put(settings, (unsigned)index, value);
    return true;
}

void keys_format(struct text *text, const struct key_table *table, const struct settings *settings)
{
    for (unsigned i = 0; i < table->count; i++) {
        const struct key *const key = &table->keys[i];
        const uint64_t value = settings->value[i];

        if (settings_has(settings, i))
            text_printf(text, " %s=%s", key->name,
                        key->choices != NULL ? key->choices[value]
                        : key->word != NULL && value == key->word_means
                            ? key->word
                            : figure_of_value(key->kind, value).text);
    }
}
