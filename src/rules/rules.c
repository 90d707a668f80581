#include "rules/rules.h"

#include "os/log.h"
#include "os/system.h"
#include "os/text.h"

/* The program's allocator gives us nothing that lasts: a leak checker would report it, since it
 * does not look in our mappings for the pointers. */
#define LEAST_MAPPING (64 * KIB)

struct allocation {
    struct allocation *next;
    size_t size;
    size_t used;
    max_align_t memory[];
};

const char *builtin_class_name(size_t class_id)
{
    static const char *const names[BUILTIN_CLASSES] = {
        [CLASS_ROOT] = "",
        [CLASS_BYPASS] = "bypass",
        [CLASS_FOREGROUND] = "foreground",
        [CLASS_DEFAULT] = "default",
        [CLASS_BACKGROUND] = "background",
    };

    return names[class_id];
}

#undef uthash_malloc
#undef uthash_free
#define uthash_malloc(size) rules_allocate(rules, size)
#define uthash_free(memory, size) ((void)(memory))

static struct class_rule *find_class(const struct rules *rules, const char *name, size_t length)
{
    struct class_rule *found;

    HASH_FIND(hh, rules->classes_by_name, name, (unsigned)length, found);
    return found;
}

static struct class_rule *add_class(struct rules *rules, const char *name, uint16_t parent)
{
    struct class_rule *const rule = &rules->classes[rules->class_count];

    if (name == NULL)
        return NULL;
    rule->name = name;
    rule->parent = parent;
    HASH_ADD_KEYPTR(hh, rules->classes_by_name, name, (unsigned)strlen(name), rule);
    if (rule->hh.tbl == NULL)
        return NULL;
    rules->class_count++;
    return rule;
}

struct rules *rules_new(void)
{
    struct rules *const rules = os_map(sizeof *rules);

    if (rules == NULL)
        return NULL;
    rules->default_class = CLASS_DEFAULT;
    for (size_t id = 0; id < BUILTIN_CLASSES; id++) {
        if (add_class(rules, builtin_class_name(id), CLASS_ROOT) == NULL) {
            rules_free(rules);
            return NULL;
        }
    }
    return rules;
}

void rules_free(struct rules *rules)
{
    if (rules == NULL)
        return;
    while (rules->allocations != NULL) {
        struct allocation *const allocation = rules->allocations;

        rules->allocations = allocation->next;
        os_unmap(allocation, sizeof *allocation + allocation->size);
    }
    os_unmap(rules, sizeof *rules);
}

void *rules_allocate(struct rules *rules, size_t size)
{
    struct allocation *allocation = rules->allocations;

    size = divide_up(size, sizeof(max_align_t)) * sizeof(max_align_t);
    if (allocation == NULL || allocation->size - allocation->used < size) {
        const size_t room = max_u64(size, LEAST_MAPPING - sizeof *allocation);

        allocation = os_map(sizeof *allocation + room);
        if (allocation == NULL)
            return NULL;
        *allocation = (struct allocation){rules->allocations, room, 0};
        rules->allocations = allocation;
    }
    allocation->used += size;
    return (char *)allocation->memory + allocation->used - size;
}

char *rules_copy(struct rules *rules, const char *text, size_t length)
{
    char *const copy = rules_allocate(rules, length + 1);

    return copy != NULL ? memcpy(copy, text, length) : NULL;
}

struct class_rule *rules_find_class(const struct rules *rules, const char *name)
{
    return name[0] == '\0' ? NULL : find_class(rules, name, strlen(name));
}

bool rules_check_class_name(const char *name, struct origin origin, struct rules_error *error)
{
    const size_t length = strlen(name);
    size_t depth = 1;

    if (length > MAX_CLASS_NAME)
        return rules_fail(error, origin, "class name '%.40s...' is over %d bytes; shorten it", name,
                          MAX_CLASS_NAME);
    if (length == 0 || name[0] == '/' || name[length - 1] == '/' || strstr(name, "//") != NULL)
        return rules_fail(error, origin,
                          "class name '%s' has an empty part; write NAME or PARENT/NAME", name);
    if (strncmp(name, "bypass/", strlen("bypass/")) == 0)
        return rules_fail(error, origin,
                          "class 'bypass' can have no children; choose another parent");
    for (size_t i = 0; i < length; i++)
        depth += name[i] == '/';
    if (depth > MAX_CLASS_DEPTH)
        return rules_fail(error, origin, "class '%s' is %zu deep; nest at most %d", name, depth,
                          MAX_CLASS_DEPTH);
    return true;
}

struct class_rule *rules_define_class(struct rules *rules, const char *name, struct origin origin,
                                      struct rules_error *error)
{
    struct class_rule *rule = &rules->classes[CLASS_ROOT];

    if (!rules_check_class_name(name, origin, error))
        return NULL;
    for (size_t length = 0; name[length] != '\0';) {
        const uint16_t parent = rules_class_id(rules, rule);

        length += 1 + strcspn(name + length + 1, "/");
        rule = find_class(rules, name, length);
        if (rule != NULL)
            continue;
        if (rules->class_count == CLASS_SLOTS) {
            rules_fail(error, origin, "more than %d classes; merge some", MAX_USER_CLASSES);
            return NULL;
        }
        rule = add_class(rules, rules_copy(rules, name, length), parent);
        if (rule == NULL) {
            rules_fail_memory(error, origin);
            return NULL;
        }
    }
    return rule;
}

void settings_override(struct settings *settings, const struct settings *newer)
{
    for (unsigned key = 0; key < ARRAY_LENGTH(newer->value); key++) {
        if (settings_has(newer, key))
            settings_put(settings, key, newer->value[key]);
    }
}

bool settings_conflict(const struct settings *wanted, const struct settings *actual,
                       uint32_t ignored)
{
    for (unsigned key = 0; key < ARRAY_LENGTH(wanted->value); key++) {
        if (settings_has(wanted, key) && !(ignored & (1U << key)) &&
            (!settings_has(actual, key) || actual->value[key] != wanted->value[key]))
            return true;
    }
    return false;
}

static uint64_t hash_settings(uint64_t hash, const char *subject, const struct settings *settings)
{
    for (unsigned key = 0; key < ARRAY_LENGTH(settings->value); key++) {
        if (settings_has(settings, key))
            hash = text_hash(hash + key + settings->value[key] * ARRAY_LENGTH(settings->value),
                             subject);
    }
    return hash;
}

uint64_t rules_hash_settings(const struct rules *rules)
{
    uint64_t hash = hash_settings(0, "", &rules->options);

    for (size_t i = 0; i < rules->class_count; i++)
        hash = hash_settings(hash, rules->classes[i].name, &rules->classes[i].settings);
    for (size_t i = 0; i < rules->device_count; i++)
        hash = hash_settings(hash, rules->devices[i].where, &rules->devices[i].settings);
    for (const struct device_limit_rule *rule = rules->device_limits;
         rule < rules->device_limits + rules->device_limit_count; rule++)
        hash = hash_settings(hash + rule->class_id, rule->where, &rule->settings);
    return hash;
}

static void take_if_given(const struct settings *settings, unsigned key, uint64_t *value)
{
    if (settings_has(settings, key))
        *value = settings->value[key];
}

struct device_config settings_device_config(const struct settings *settings)
{
    const struct disk_model to_be_filled = {{0}, {0}};
    struct device_config config =
        device_config_default(settings_has(settings, DEVICE_READ_IOPS) ? &to_be_filled : NULL);

    for (unsigned dir = 0; dir < DIRECTIONS; dir++) {
        take_if_given(settings, DEVICE_READ_IOPS + dir, &config.model.iops[dir]);
        take_if_given(settings, DEVICE_READ_BANDWIDTH + dir, &config.model.bandwidth[dir]);
    }
    take_if_given(settings, DEVICE_RATE_FACTOR, &config.rate_factor);
    take_if_given(settings, DEVICE_LATENCY_GOAL, &config.latency_goal);
    take_if_given(settings, DEVICE_MAX_INFLIGHT, &config.max_inflight);
    take_if_given(settings, DEVICE_MAX_REQUEST, &config.max_request);
    take_if_given(settings, DEVICE_COST, &config.costs_larger_term);
    take_if_given(settings, DEVICE_RELEASE, &config.releases_by_time);
    return config;
}

struct limit_config settings_limit_config(const struct settings *settings, struct limit_config base)
{
    for (unsigned kind = 0; kind < LIMIT_KINDS; kind++)
        take_if_given(settings, kind, &base.rate[kind]);
    take_if_given(settings, CLASS_BURST, &base.burst);
    return base;
}

struct yield_config settings_yield_config(const struct settings *settings, struct yield_config base)
{
    take_if_given(settings, CLASS_YIELD_LATENCY, &base.goal);
    take_if_given(settings, CLASS_YIELD_MIN, &base.floor);
    base.keeps_cache |= settings_has(settings, CLASS_PAGE_CACHE) &&
                        settings->value[CLASS_PAGE_CACHE] == PAGE_CACHE_KEEP;
    return base;
}

static struct text begin_message(struct rules_error *error, struct origin origin)
{
    struct text text = text_over(error->message, sizeof error->message);

    text_printf(&text, origin.line != 0 ? "%.300s:%u: " : "%.300s: ", origin.source, origin.line);
    return text;
}

void rules_warn(struct origin origin, const char *format, ...)
{
    struct rules_error warning;
    struct text text = begin_message(&warning, origin);

    TEXT_ADD_FORMAT(&text, format);
    log_line(LOG_WARN, "%s", warning.message);
}

bool rules_fail(struct rules_error *error, struct origin origin, const char *format, ...)
{
    struct text text = begin_message(error, origin);

    TEXT_ADD_FORMAT(&text, format);
    return false;
}

bool rules_fail_memory(struct rules_error *error, struct origin origin)
{
    return rules_fail(error, origin, "out of memory");
}
