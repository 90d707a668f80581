/* Seastar's io_properties.yaml. */
#include "cli/formats.h"

#ifdef HAVE_LIBYAML

#include "os/disk.h"
#include "rules/keys.h"
#include "rules/suggest.h"

#include <stdlib.h>
#include <yaml.h>

enum {
    /* libyaml takes quadratic time on deep nesting, and these files are three levels deep. */
    MAX_NESTING = 16,
};

/* Of the file that is being read. */
static struct {
    yaml_document_t document;
    struct rules *rules;
    const char *source;
    struct rules_error *error;
} reader;

#define FAIL_AT(node, ...) rules_fail(reader.error, origin_of(node), __VA_ARGS__)

static yaml_node_t *node_at_index(int index)
{
    return yaml_document_get_node(&reader.document, index);
}

static struct origin origin_of(const yaml_node_t *node)
{
    return (struct origin){reader.source, (unsigned)node->start_mark.line + 1};
}

/* "" for what is not a scalar. */
static const char *scalar(const yaml_node_t *node)
{
    return node->type == YAML_SCALAR_NODE ? (const char *)node->data.scalar.value : "";
}

static bool add_mountpoint(const yaml_node_t *node, struct text *where)
{
    const char *const path = scalar(node);

    if (path[0] == '\0' || strpbrk(path, ",\"\r\n") != NULL)
        return FAIL_AT(node,
                       "a mountpoint must be a path without commas, quotes or line breaks; name "
                       "its device instead");
    /* To Seastar these are files in the current directory. */
    const bool looks_special = strcmp(path, "*") == 0 || disk_parse_number(path, &(dev_t){0});

    text_printf(where, "%s%s%s", where->length > 0 ? "," : "", looks_special ? "./" : "", path);
    return !where->overflowed || FAIL_AT(node, "the mountpoints are too long; name fewer");
}

static bool read_mountpoints(const yaml_node_t *node, struct text *where)
{
    if (node->type != YAML_SEQUENCE_NODE)
        return add_mountpoint(node, where);
    for (const yaml_node_item_t *item = node->data.sequence.items.start;
         item < node->data.sequence.items.top; item++) {
        if (!add_mountpoint(node_at_index(*item), where))
            return false;
    }
    return true;
}

/* Seastar takes any figure, and files that mean "no limit" have huge ones. */
static void put_in_range(enum device_key key, const yaml_node_t *node, uint64_t value,
                         struct settings *settings)
{
    const struct key *const range = &device_keys.keys[key];

    settings_put(settings, key, min_u64(max_u64(value, range->least), range->most));
    if (settings->value[key] != value)
        rules_warn(origin_of(node), "%s '%.80s' is out of our range; the nearest value is used",
                   range->name, scalar(node));
}

/* Seastar reads every figure as a size in memory, so its "k" is 1024 even for IOPS, with or without
 * an "i" or a "B". Its integers may have a sign, and -1 is the largest. */
static bool read_figure(enum device_key key, const yaml_node_t *node, struct settings *settings)
{
    const char *const typed = scalar(node);
    struct text text = TEXT_OF_SIZE(64);
    uint64_t figure;

    text_add(&text, typed + (typed[0] == '+' || typed[0] == '-'));
    while (text.length > 0 && strchr("iB", text.data[text.length - 1]) != NULL)
        text.data[--text.length] = '\0';
    if (text.overflowed || !value_parse(VALUE_BYTES, text.data, &figure) || figure == 0)
        return FAIL_AT(node, "cannot read %s '%.80s'; give a number such as 95000 or 545M",
                       device_keys.keys[key].name, typed);
    put_in_range(key, node, typed[0] == '-' ? -figure : figure, settings);
    return true;
}

static bool read_factor(const yaml_node_t *node, struct settings *settings)
{
    char *end;
    const double factor = strtod(scalar(node), &end);

    if (*end != '\0' || !(factor > 0 && factor < 1e9))
        return FAIL_AT(node, "cannot read rate_factor '%.80s'; give a number such as 0.8",
                       scalar(node));
    put_in_range(DEVICE_RATE_FACTOR, node, (uint64_t)(factor * RATE_FACTOR_ONE + 0.5), settings);
    return true;
}

/* `duplex` and `max_cost_function`, whose counterparts both have "on" as their second choice. */
static bool read_switch(const char *name, enum device_key key, const yaml_node_t *node,
                        struct settings *settings)
{
    static const char *const off_on[] = {"n", "y", "no", "yes", "false", "true", "off", "on"};

    for (size_t i = 0; i < ARRAY_LENGTH(off_on); i++) {
        if (keyword_equals(scalar(node), off_on[i])) {
            settings_put(settings, key, i % 2);
            return true;
        }
    }
    return FAIL_AT(node, "cannot read %s '%.80s'; give true or false", name, scalar(node));
}

/* Returns true, since that is no error. */
static bool leave_out(const yaml_node_t *node, const char *key, const char *why)
{
    rules_warn(origin_of(node), "'%.80s' %s, and is left out", key, why);
    return true;
}

/* Its index, or 0. As in Seastar, the first of two with one name counts. */
static int find_value(const yaml_node_t *mapping, const char *key)
{
    for (const yaml_node_pair_t *pair = mapping->data.mapping.pairs.start;
         pair < mapping->data.mapping.pairs.top; pair++) {
        if (strcmp(scalar(node_at_index(pair->key)), key) == 0)
            return pair->value;
    }
    return 0;
}

static bool read_property(const yaml_node_t *disk, const yaml_node_pair_t *pair, struct text *where,
                          struct settings *settings)
{
    const char *const key = scalar(node_at_index(pair->key));
    const yaml_node_t *const node = node_at_index(pair->value);

    if (find_value(disk, key) != pair->value)
        return leave_out(node, key, "has been given already");
    if (strcmp(key, "mountpoint") == 0 && find_value(disk, "mountpoints") != 0)
        return leave_out(node, key, "is replaced by 'mountpoints'");
    if (strcmp(key, "mountpoint") == 0 || strcmp(key, "mountpoints") == 0)
        return read_mountpoints(node, where);
    for (enum device_key figure = 0; figure <= DEVICE_WRITE_BANDWIDTH; figure++) {
        if (strcmp(key, device_keys.keys[figure].name) == 0)
            return read_figure(figure, node, settings);
    }
    if (strcmp(key, "duplex") == 0)
        return read_switch(key, DEVICE_DUPLEX, node, settings);
    if (strcmp(key, "max_cost_function") == 0)
        return read_switch(key, DEVICE_COST, node, settings);
    if (strcmp(key, "rate_factor") == 0)
        return read_factor(node, settings);
    return leave_out(node, key, "has no counterpart here");
}

static bool read_disk(const yaml_node_t *disk)
{
    struct device_rule rule = {.origin = origin_of(disk)};
    struct text where = TEXT_OF_SIZE(MAX_WORD);

    if (disk->type != YAML_MAPPING_NODE)
        return FAIL_AT(disk, "a disk must be a list of 'key: value' lines");
    if (reader.rules->device_count == MAX_DEVICES)
        return FAIL_AT(disk, "more than %d disks; import fewer", MAX_DEVICES);
    for (const yaml_node_pair_t *pair = disk->data.mapping.pairs.start;
         pair < disk->data.mapping.pairs.top; pair++) {
        if (!read_property(disk, pair, &where, &rule.settings))
            return false;
    }
    if (where.length == 0 && find_value(disk, "mountpoints") != 0)
        return leave_out(disk, "mountpoints", "is empty, so this disk is nowhere");
    if (where.length == 0)
        return FAIL_AT(disk, "this disk has no mountpoint; add one");
    for (unsigned figure = 0; figure <= DEVICE_WRITE_BANDWIDTH; figure++) {
        if (!settings_has(&rule.settings, figure))
            return FAIL_AT(disk, "this disk has no %s; add it", device_keys.keys[figure].name);
    }
    rule.where = rules_copy(reader.rules, where.data, where.length);
    reader.rules->devices[reader.rules->device_count++] = rule;
    return rule.where != NULL || rules_fail_memory(reader.error, rule.origin);
}

/* Here Seastar goes through every section, even two with one name. */
static bool read_disks(void)
{
    const yaml_node_t *const root = yaml_document_get_root_node(&reader.document);
    const yaml_node_t *const first = root != NULL && root->type == YAML_MAPPING_NODE
                                         ? node_at_index(find_value(root, "disks"))
                                         : NULL;

    if (first == NULL || first->type != YAML_SEQUENCE_NODE)
        return rules_fail(reader.error, (struct origin){reader.source, 0},
                          "has no list of 'disks:'; check that it is an io_properties.yaml");
    for (const yaml_node_pair_t *pair = root->data.mapping.pairs.start;
         pair < root->data.mapping.pairs.top; pair++) {
        const char *const key = scalar(node_at_index(pair->key));
        const yaml_node_t *const section = node_at_index(pair->value);

        if (strcmp(key, "disks") != 0 || section->type != YAML_SEQUENCE_NODE) {
            leave_out(section, key, "is not a list of disks");
            continue;
        }
        for (const yaml_node_item_t *item = section->data.sequence.items.start;
             item < section->data.sequence.items.top; item++) {
            if (!read_disk(node_at_index(*item)))
                return false;
        }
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
    yaml_parser_t parser;
    bool is_read = false;

    reader.rules = rules;
    reader.source = source;
    reader.error = error;
    if (nests_too_deeply(yaml, length))
        return rules_fail(error, (struct origin){source, 0},
                          "nests too deeply; check that it is an io_properties.yaml");
    if (!yaml_parser_initialize(&parser))
        return rules_fail_memory(error, (struct origin){source, 0});
    yaml_parser_set_input_string(&parser, (const unsigned char *)yaml, length);
    if (yaml_parser_load(&parser, &reader.document)) {
        is_read = read_disks();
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
