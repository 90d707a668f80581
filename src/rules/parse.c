#include "rules/parse.h"

#include "os/disk.h"
#include "rules/condition.h"
#include "rules/keys.h"
#include "rules/suggest.h"

enum {
    MODEL_KEYS = (1 << (DEVICE_WRITE_BANDWIDTH + 1)) - 1,
};

struct parser {
    struct rules *rules;
    struct rules_error *error;
    size_t matches_added;
};

static bool need_subject(const struct statement *statement, const char *usage,
                         struct rules_error *error)
{
    if (statement->count >= 2 && statement->words[1].value == NULL &&
        statement->words[1].key[0] != '\0')
        return true;
    return rules_fail(error, statement->origin, "'%s' is not followed by a name; write %s",
                      statement->words[0].key, usage);
}

static bool check_where(const char *where, struct origin origin, struct rules_error *error)
{
    char list[MAX_WORD + 3];

    TEXT_JOIN(list, ",", where, ",");
    if (strstr(list, ",,") != NULL)
        return rules_fail(error, origin,
                          "device list '%.200s' has an empty item; put no spaces around commas",
                          where);
    return strcmp(where, "*") == 0 || strstr(list, ",*,") == NULL ||
           rules_fail(error, origin, "'*' cannot be in a device list; give it its own line");
}

static bool parse_keys(struct parser *parser, const struct statement *statement, size_t first,
                       const struct key_table *table, struct settings *settings)
{
    while (first < statement->count &&
           keys_parse(table, statement->words[first], statement->origin, settings, parser->error))
        first++;
    return first == statement->count;
}

static bool parse_device(struct parser *parser, const struct statement *statement)
{
    struct rules *const rules = parser->rules;
    size_t index = 0;
    size_t named = 0;

    if (!need_subject(statement, "device PATH key=value..., or device * for all", parser->error) ||
        !check_where(statement->words[1].key, statement->origin, parser->error))
        return false;

    const char *const where = statement->words[1].key;

    for (; index < rules->device_count && strcmp(rules->devices[index].where, where) != 0; index++)
        named += strcmp(rules->devices[index].where, "*") != 0;
    if (index == rules->device_count) {
        if (named == MAX_DEVICES && strcmp(where, "*") != 0)
            return rules_fail(parser->error, statement->origin,
                              "more than %d devices; cover the alike ones with 'device *'",
                              MAX_DEVICES);
        rules->devices[rules->device_count++].where = where;
    }
    rules->devices[index].origin = statement->origin;
    return parse_keys(parser, statement, 2, &device_keys, &rules->devices[index].settings);
}

static bool add_device_limits(struct parser *parser, struct device_limit_rule rule)
{
    struct rules *const rules = parser->rules;

    if (!check_where(rule.where, rule.origin, parser->error))
        return false;
    if (strcmp(rule.where, "*") == 0)
        return rules_fail(
            parser->error, rule.origin,
            "a class cannot take device=*; leave it out to limit all devices together");
    if ((rule.settings.given & ~(unsigned)LIMIT_KEYS) != 0)
        return rules_fail(parser->error, rule.origin,
                          "only limits can be set for one device; put the other keys on a line "
                          "without the device");
    if (rules->device_limit_count == MAX_DEVICE_LIMITS)
        return rules_fail(parser->error, rule.origin,
                          "more than %d class lines name a device; merge some", MAX_DEVICE_LIMITS);
    rules->device_limits[rules->device_limit_count++] = rule;
    return true;
}

static bool parse_class_words(struct parser *parser, struct class_rule *rule,
                              const struct statement *statement, size_t first)
{
    struct device_limit_rule line = {
        .class_id = rules_class_id(parser->rules, rule),
        .origin = statement->origin,
    };

    for (size_t i = first; i < statement->count; i++) {
        const struct word word = statement->words[i];
        dev_t number;

        if (word.value == NULL ? !disk_parse_number(word.key, &number)
                               : !keyword_equals(word.key, "device")) {
            if (!keys_parse(&class_keys, word, line.origin, &line.settings, parser->error))
                return false;
        } else if (line.where != NULL) {
            return rules_fail(parser->error, line.origin,
                              "two devices on one class line; give each a line of its own");
        } else {
            line.where = word.value != NULL ? word.value : word.key;
        }
    }
    if (line.class_id == CLASS_BYPASS && line.settings.given != 0)
        return rules_fail(
            parser->error, line.origin,
            "class 'bypass' is never delayed, so it takes no keys; use another class");
    if (line.where != NULL)
        return add_device_limits(parser, line);
    settings_override(&rule->settings, &line.settings);
    rule->is_from_domain = false;
    for (unsigned key = 0; key < CLASS_KEYS; key++) {
        if (settings_has(&line.settings, key))
            rule->origins[key] = line.origin;
    }
    return true;
}

static bool parse_class(struct parser *parser, const struct statement *statement)
{
    if (!need_subject(statement, "class NAME key=value...", parser->error))
        return false;

    struct class_rule *const rule = rules_define_class(parser->rules, statement->words[1].key,
                                                       statement->origin, parser->error);

    return rule != NULL && parse_class_words(parser, rule, statement, 2);
}

static bool parse_match(struct parser *parser, const struct statement *statement)
{
    struct rules *const rules = parser->rules;
    struct match_rule match = {.origin = statement->origin};

    if (rules->match_count == MAX_MATCHES)
        return rules_fail(parser->error, match.origin,
                          "more than %d match lines; cover several with one glob", MAX_MATCHES);
    match.conditions = rules_allocate(rules, statement->count * sizeof *match.conditions);
    if (match.conditions == NULL)
        return rules_fail_memory(parser->error, match.origin);

    for (size_t i = 1; i < statement->count; i++) {
        const struct word word = statement->words[i];
        struct condition *const condition = &match.conditions[match.condition_count];

        if (!keys_need_value(word, match.origin, parser->error))
            return false;
        if (!keyword_equals(word.key, "class")) {
            if (!condition_parse(rules, word, match.origin, condition, parser->error))
                return false;
            match.is_per_call |= condition->kind >= IF_OP;
            match.condition_count++;
        } else if (match.class_name != NULL) {
            return rules_fail(parser->error, match.origin, "match names two classes; keep one");
        } else {
            match.class_name = word.value;
        }
    }
    if (match.class_name == NULL)
        return rules_fail(parser->error, match.origin, "match names no class; add class=NAME");

    struct match_rule *const place = &rules->matches[parser->matches_added];

    memmove(place + 1, place, (rules->match_count++ - parser->matches_added++) * sizeof *place);
    *place = match;
    return true;
}

static bool parse_option(struct parser *parser, const struct statement *statement)
{
    if (statement->count == 1)
        return rules_fail(parser->error, statement->origin,
                          "'option' sets nothing; write option key=value");
    return parse_keys(parser, statement, 1, &option_keys, &parser->rules->options);
}

static bool parse_statement(struct parser *parser, const struct statement *statement)
{
    static const char *const names[] = {"device", "class", "match", "option", NULL};
    static bool (*const handlers[])(struct parser *, const struct statement *) = {
        parse_device,
        parse_class,
        parse_match,
        parse_option,
    };
    size_t index;

    if (statement->words[0].value != NULL)
        return rules_fail(parser->error, statement->origin,
                          "'%.80s=' starts a statement; begin with device, class, match or option, "
                          "and keep each statement on one line",
                          statement->words[0].key);
    return keys_choose("statement", statement->words[0].key, names, statement->origin, &index,
                       parser->error) &&
           handlers[index](parser, statement);
}

/* With a `rule`, the text is only keys for that class. */
static bool parse_text(struct parser parser, const char *text, struct origin origin,
                       struct class_rule *rule)
{
    /* A word's terminator can outgrow the text by one byte in each pair, as in `a=b;c=`. */
    struct lexer lexer = {text, rules_allocate(parser.rules, 2 * strlen(text) + 2), origin};
    struct statement statement;
    enum lexer_result result;

    if (lexer.out == NULL)
        return rules_fail_memory(parser.error, origin);
    while ((result = lexer_next(&lexer, &statement, parser.error)) == LEXER_STATEMENT) {
        if (rule != NULL ? !parse_class_words(&parser, rule, &statement, 0)
                         : !parse_statement(&parser, &statement))
            return false;
    }
    return result == LEXER_END;
}

bool rules_parse(struct rules *rules, const char *text, const char *source,
                 struct rules_error *error)
{
    return parse_text((struct parser){rules, error, 0}, text, (struct origin){source, 1}, NULL);
}

bool rules_parse_class_keys(struct rules *rules, struct class_rule *rule, const char *text,
                            const char *source, struct rules_error *error)
{
    char *const spaced = rules_copy(rules, text, strlen(text));

    if (spaced == NULL)
        return rules_fail_memory(error, (struct origin){source, 0});
    for (char *comma = strchr(spaced, ','); comma != NULL; comma = strchr(comma, ','))
        *comma = ' ';
    return parse_text((struct parser){rules, error, 0}, spaced, (struct origin){source, 0}, rule);
}

bool rules_need_class(const struct rules *rules, const char *name, struct origin origin,
                      uint16_t *class_id, struct rules_error *error)
{
    const struct class_rule *const rule = rules_find_class(rules, name);
    struct suggestion suggestion = {.typed = name};

    if (rule != NULL) {
        *class_id = rules_class_id(rules, rule);
        return true;
    }
    for (size_t id = 0; id < rules->class_count; id++) {
        const char *const known = rules->classes[id].name;
        const char *const last_part = strrchr(known, '/');

        suggestion_offer(&suggestion, known);
        if (last_part != NULL && strcmp(last_part + 1, name) == 0)
            suggestion = (struct suggestion){.typed = name, .best = known};
    }
    if (suggestion.best != NULL)
        return rules_fail(error, origin, "unknown class '%.80s'; did you mean '%s'?", name,
                          suggestion.best);
    return rules_fail(error, origin, "unknown class '%.80s'; define it with 'class %.80s'", name,
                      name);
}

static bool check_model(const struct device_rule *rule, struct rules_error *error)
{
    const unsigned given = rule->settings.given & MODEL_KEYS;
    struct text missing = TEXT_OF_SIZE(96);

    if (given == 0 || given == MODEL_KEYS)
        return true;
    for (unsigned key = 0; key <= DEVICE_WRITE_BANDWIDTH; key++) {
        if (!settings_has(&rule->settings, key))
            text_printf(&missing, "%s%s", missing.length > 0 ? ", " : "",
                        device_keys.keys[key].name);
    }
    return rules_fail(error, rule->origin, "a disk model needs all four figures; add %s",
                      missing.data);
}

bool rules_finish(struct rules *rules, struct rules_error *error)
{
    for (size_t i = 0; i < rules->device_count; i++) {
        if (!check_model(&rules->devices[i], error))
            return false;
    }
    for (size_t i = 0; i < rules->match_count; i++) {
        struct match_rule *const match = &rules->matches[i];

        if (!rules_need_class(rules, match->class_name, match->origin, &match->class_id, error))
            return false;
    }
    return true;
}
