#include "cli/seastar.h"

#ifdef HAVE_LIBYAML

#include "os/log.h"
#include "rules/keys.h"
#include "rules/suggest.h"

#include <yaml.h>

enum {
    /* libyaml takes quadratic time on deep nesting, and these files are three levels deep. */
    MAX_NESTING = 16,
};

struct reader {
    yaml_document_t document;
    struct rules *rules;
    const char *source;
    struct rules_error *error;
};

static struct origin origin_of(const struct reader *reader, const yaml_node_t *node)
{
    return (struct origin){reader->source, (unsigned)node->start_mark.line + 1};
}

/* "" for what is not a scalar. */
static const char *scalar(const yaml_node_t *node)
{
    return node->type == YAML_SCALAR_NODE ? (const char *)node->data.scalar.value : "";
}

static bool add_mountpoint(struct reader *reader, const yaml_node_t *node, struct text *where)
{
    const char *const path = scalar(node);

    if (path[0] == '\0' || strpbrk(path, ",\"\r\n") != NULL)
        return rules_fail(reader->error, origin_of(reader, node),
                          "a mountpoint must be a path without commas, quotes or line breaks; name "
                          "its device instead");
    text_printf(where, "%s%s", where->length > 0 ? "," : "", path);
    return !where->overflowed || rules_fail(reader->error, origin_of(reader, node),
                                            "the mountpoints are too long; name fewer");
}

static bool read_mountpoints(struct reader *reader, const yaml_node_t *node, struct text *where)
{
    if (node->type != YAML_SEQUENCE_NODE)
        return add_mountpoint(reader, node, where);
    for (const yaml_node_item_t *item = node->data.sequence.items.start;
         item < node->data.sequence.items.top; item++) {
        if (!add_mountpoint(reader, yaml_document_get_node(&reader->document, *item), where))
            return false;
    }
    return true;
}

/* Seastar reads every figure as a size in memory, so its "k" is 1024 even for IOPS, with or without
 * an "i" or a "B". */
static bool read_figure(struct reader *reader, const char *key, const yaml_node_t *node,
                        struct settings *settings)
{
    char buffer[64];
    struct text text = text_over(buffer, sizeof buffer);
    uint64_t figure;

    text_add(&text, scalar(node));
    while (text.length > 0 && strchr("iB", buffer[text.length - 1]) != NULL)
        buffer[--text.length] = '\0';
    if (text.overflowed || !value_parse(VALUE_BYTES, buffer, &figure))
        return rules_fail(reader->error, origin_of(reader, node),
                          "cannot read %s '%.80s'; give a number such as 95000 or 545M", key,
                          scalar(node));
    text = text_over(buffer, sizeof buffer);
    text_add_number(&text, figure);
    return keys_parse(&device_keys, (struct word){key, buffer}, origin_of(reader, node), settings,
                      reader->error);
}

static const char *yes_or_no(const char *value)
{
    if (keyword_equals(value, "true") || keyword_equals(value, "on"))
        return "yes";
    return keyword_equals(value, "false") || keyword_equals(value, "off") ? "no" : value;
}

static bool read_property(struct reader *reader, const char *key, const yaml_node_t *node,
                          struct text *where, struct settings *settings)
{
    struct rules_error warning;

    if (strcmp(key, "mountpoint") == 0 || strcmp(key, "mountpoints") == 0)
        return read_mountpoints(reader, node, where);
    for (size_t figure = 0; figure <= DEVICE_WRITE_BANDWIDTH; figure++) {
        if (strcmp(key, device_keys.keys[figure].name) == 0)
            return read_figure(reader, key, node, settings);
    }
    if (strcmp(key, "duplex") == 0)
        return keys_parse(&device_keys, (struct word){key, yes_or_no(scalar(node))},
                          origin_of(reader, node), settings, reader->error);
    if (strcmp(key, "rate_factor") == 0)
        return keys_parse(&device_keys, (struct word){key, scalar(node)}, origin_of(reader, node),
                          settings, reader->error);
    rules_fail(&warning, origin_of(reader, node),
               "'%.80s' has no counterpart here, and is left out", key);
    log_line(LOG_WARN, "%s", warning.message);
    return true;
}

static bool read_disk(struct reader *reader, const yaml_node_t *disk)
{
    struct device_rule rule = {.origin = origin_of(reader, disk)};
    char buffer[MAX_WORD];
    struct text where = text_over(buffer, sizeof buffer);

    if (disk->type != YAML_MAPPING_NODE)
        return rules_fail(reader->error, rule.origin,
                          "a disk must be a list of 'key: value' lines");
    if (reader->rules->device_count == MAX_DEVICES)
        return rules_fail(reader->error, rule.origin, "more than %d disks; import fewer",
                          MAX_DEVICES);
    for (const yaml_node_pair_t *pair = disk->data.mapping.pairs.start;
         pair < disk->data.mapping.pairs.top; pair++) {
        if (!read_property(reader, scalar(yaml_document_get_node(&reader->document, pair->key)),
                           yaml_document_get_node(&reader->document, pair->value), &where,
                           &rule.settings))
            return false;
    }
    if (where.length == 0)
        return rules_fail(reader->error, rule.origin, "this disk has no mountpoint; add one");
    for (unsigned figure = 0; figure <= DEVICE_WRITE_BANDWIDTH; figure++) {
        if (!settings_has(&rule.settings, figure))
            return rules_fail(reader->error, rule.origin, "this disk has no %s; add it",
                              device_keys.keys[figure].name);
    }
    rule.where = rules_copy(reader->rules, buffer, where.length);
    reader->rules->devices[reader->rules->device_count++] = rule;
    return rule.where != NULL || rules_fail_memory(reader->error, rule.origin);
}

static const yaml_node_t *find_disks(yaml_document_t *document)
{
    const yaml_node_t *const root = yaml_document_get_root_node(document);

    if (root == NULL || root->type != YAML_MAPPING_NODE)
        return NULL;
    for (const yaml_node_pair_t *pair = root->data.mapping.pairs.start;
         pair < root->data.mapping.pairs.top; pair++) {
        if (strcmp(scalar(yaml_document_get_node(document, pair->key)), "disks") == 0)
            return yaml_document_get_node(document, pair->value);
    }
    return NULL;
}

static bool read_disks(struct reader *reader)
{
    const yaml_node_t *const disks = find_disks(&reader->document);

    if (disks == NULL || disks->type != YAML_SEQUENCE_NODE ||
        disks->data.sequence.items.start == disks->data.sequence.items.top)
        return rules_fail(reader->error, (struct origin){reader->source, 0},
                          "has no list of 'disks:'; check that it is an io_properties.yaml");
    for (const yaml_node_item_t *item = disks->data.sequence.items.start;
         item < disks->data.sequence.items.top; item++) {
        if (!read_disk(reader, yaml_document_get_node(&reader->document, *item)))
            return false;
    }
    return true;
}

static bool nests_too_deeply(const char *yaml, size_t length)
{
    yaml_parser_t parser;
    yaml_event_t event;
    int depth = 0;

    if (!yaml_parser_initialize(&parser))
        return false;
    yaml_parser_set_input_string(&parser, (const unsigned char *)yaml, length);
    for (bool has_ended = false;
         !has_ended && depth <= MAX_NESTING && yaml_parser_parse(&parser, &event);) {
        depth += event.type == YAML_SEQUENCE_START_EVENT || event.type == YAML_MAPPING_START_EVENT;
        depth -= event.type == YAML_SEQUENCE_END_EVENT || event.type == YAML_MAPPING_END_EVENT;
        has_ended = event.type == YAML_STREAM_END_EVENT;
        yaml_event_delete(&event);
    }
    yaml_parser_delete(&parser);
    return depth > MAX_NESTING;
}

bool seastar_read(struct rules *rules, const char *yaml, size_t length, const char *source,
                  struct rules_error *error)
{
    struct reader reader = {.rules = rules, .source = source, .error = error};
    yaml_parser_t parser;
    bool is_read = false;

    if (nests_too_deeply(yaml, length))
        return rules_fail(error, (struct origin){source, 0},
                          "nests too deeply; check that it is an io_properties.yaml");
    if (!yaml_parser_initialize(&parser))
        return rules_fail_memory(error, (struct origin){source, 0});
    yaml_parser_set_input_string(&parser, (const unsigned char *)yaml, length);
    if (yaml_parser_load(&parser, &reader.document)) {
        is_read = read_disks(&reader);
        yaml_document_delete(&reader.document);
    } else {
        rules_fail(error, (struct origin){source, (unsigned)parser.problem_mark.line + 1},
                   "not YAML: %s", parser.problem != NULL ? parser.problem : "out of memory");
    }
    yaml_parser_delete(&parser);
    return is_read;
}

#else

bool seastar_read(struct rules *rules, const char *yaml, size_t length, const char *source,
                  struct rules_error *error)
{
    (void)rules;
    (void)yaml;
    (void)length;
    return rules_fail(error, (struct origin){source, 0},
                      "this build cannot read YAML; install libyaml-dev, and build again");
}

#endif
