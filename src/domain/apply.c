#include "domain/apply.h"

#include "domain/disks.h"
#include "domain/job.h"
#include "domain/lock.h"
#include "os/clock.h"
#include "os/log.h"
#include "rules/keys.h"
#include "rules/parse.h"

enum {
    MAX_NAMED_DISKS = 4 * MAX_DEVICE_LIMITS,
};

static const struct origin whole_rules = {.source = "the rules"};

/* Paths are looked up before the lock is taken, and room is checked before anything is changed. */
struct application {
    struct domain *domain;
    struct region *region;
    const struct rules *rules;
    enum apply_mode mode;
    struct rules_error *error;
    bool has_conflict;
    bool lacks_lanes;
    uint32_t capped_keys;
    bool is_new[CLASS_SLOTS];
    size_t disk_count;
    struct disk_list device_disks[MAX_DEVICES + 1];
    struct layout layout;
    struct disk_list limit_disks[MAX_DEVICE_LIMITS];
    dev_t disks[MAX_NAMED_DISKS];
};

static bool replaces(const struct application *application)
{
    return application->mode == APPLY_CREATE || application->mode == APPLY_RELOAD;
}

bool apply_import_classes(const struct domain *domain, struct rules *rules,
                          struct rules_error *error)
{
    for (size_t id = BUILTIN_CLASSES; id < catalog_class_count(domain->region); id++) {
        const struct class_name name = catalog_class_name(domain->region, id);

        /* Another member may have written anything there, and that is no fault of these rules. */
        if (!rules_check_class_name(name.text, (struct origin){"", 0}, error))
            continue;

        struct class_rule *const rule =
            rules_define_class(rules, name.text, (struct origin){"the domain", 0}, error);

        if (rule == NULL)
            return false;
        rule->is_from_domain = true;
    }
    return true;
}

static bool fail_devices(struct origin origin, struct rules_error *error)
{
    return rules_fail(error, origin, "more than %d devices or %d disks; name fewer", MAX_DEVICES,
                      MAX_DISKS);
}

static bool find_disks(struct application *application, const char *where, struct origin origin,
                       struct disk_list *list)
{
    list->disks = application->disks + application->disk_count;
    while (*where != '\0' && strcmp(where, "*") != 0) {
        struct text item = TEXT_OF_SIZE(MAX_WORD);

        if (application->disk_count == MAX_NAMED_DISKS)
            return fail_devices(origin, application->error);
        text_add_list_item(&item, &where);

        const char *problem;
        const size_t count = disks_named(application->domain, item.data,
                                         application->disks + application->disk_count,
                                         MAX_NAMED_DISKS - application->disk_count, &problem);

        application->disk_count += count;
        list->count += count;
        if (problem != NULL && !application->rules->is_repeat)
            rules_warn(origin, "device '%.300s': %s; the line does not apply to it", item.data,
                       problem);
    }
    return true;
}

static bool find_all_disks(struct application *application)
{
    const struct rules *const rules = application->rules;

    for (size_t i = 0; i < rules->device_count; i++) {
        if (!find_disks(application, rules->devices[i].where, rules->devices[i].origin,
                        &application->device_disks[i]))
            return false;
    }
    for (size_t i = 0; i < rules->device_limit_count; i++) {
        if (!find_disks(application, rules->device_limits[i].where, rules->device_limits[i].origin,
                        &application->limit_disks[i]))
            return false;
    }
    return true;
}

/* A class that nobody has defined is as good as new, for keys that cannot hold back its users. So a
 * database gets its target though a backup made the domain. */
static bool is_undefined(const struct application *application, size_t id)
{
    const struct catalog *const catalog = &application->region->catalog;
    const struct class_entry *const entry = &catalog->classes[id];
    const uint32_t keys = application->rules->classes[id].settings.given;

    return catalog->reloads == 0 && entry->settings.given == 0 && keys != 0 &&
           (keys == 1U << CLASS_P99 ||
            (!entry->is_used && id != application->rules->default_class));
}

static bool plan_classes(struct application *application)
{
    const struct rules *const rules = application->rules;
    size_t count = catalog_class_count(application->region);

    for (size_t id = CLASS_FOREGROUND; id < BUILTIN_CLASSES; id++)
        application->is_new[id] = is_undefined(application, id);
    for (size_t id = BUILTIN_CLASSES; id < rules->class_count; id++) {
        application->is_new[id] =
            catalog_find_class(application->region, rules->classes[id].name) < 0;
        count += application->is_new[id];
    }
    return count <= CLASS_SLOTS ||
           rules_fail(application->error, whole_rules,
                      "with those the domain has had, there are over %d classes; use a new domain",
                      MAX_USER_CLASSES);
}

static bool takes_effect(const struct application *application, uint16_t class_id)
{
    return application->mode != APPLY_JOIN || application->is_new[class_id];
}

static bool plan_device_limits(struct application *application)
{
    struct scheduler *const scheduler = &application->region->control.scheduler;
    const struct rules *const rules = application->rules;
    size_t count = scheduler->device_limit_count;

    for (size_t i = 0; i < rules->device_limit_count; i++) {
        const struct device_limit_rule *const rule = &rules->device_limits[i];
        const int id = catalog_find_class(application->region, rules->classes[rule->class_id].name);

        for (size_t j = 0;
             takes_effect(application, rule->class_id) && j < application->limit_disks[i].count;
             j++) {
            const int device =
                layout_device_for(&application->layout, application->limit_disks[i].disks[j]);

            if (device == NO_ROOM)
                return fail_devices(rule->origin, application->error);
            count += id < 0 ||
                     node_at(device_at(scheduler, (size_t)device), (size_t)id)->device_limits == 0;
            if (count > MAX_DEVICE_LIMITS)
                return rules_fail(application->error, rule->origin,
                                  "more than %d limits for one device; merge some",
                                  MAX_DEVICE_LIMITS);
        }
    }
    return true;
}

static bool plan_devices(struct application *application)
{
    const struct layout *const current = &application->region->catalog.layout;
    const struct device_rule *refused = NULL;

    if (replaces(application))
        refused = layout_plan(&application->layout, current, application->rules,
                              application->device_disks);
    else
        application->layout = *current;
    return refused == NULL ? plan_device_limits(application)
                           : fail_devices(refused->origin, application->error);
}

/* A joiner cannot change its class, but what it asks for holds for itself, in a cap. Returns the
 * keys that this gives it in full: not those for which the class has a lower limit. */
static uint32_t plan_cap(struct application *application, const struct settings *wanted,
                         const struct class_entry *entry)
{
    /* What was changed live overrides a rules file, but not what the user has just typed. */
    const uint32_t overridden =
        application->region->catalog.reloads != 0 ? UINT32_MAX : entry->changed_live;
    const uint32_t keys = wanted->given & (application->rules->typed_keys | ~overridden);
    uint32_t honoured = 0;

    for (unsigned kind = 0; kind < LIMIT_KINDS; kind++) {
        const uint64_t rate = keys & 1U << kind ? wanted->value[kind] : UNLIMITED;
        const uint64_t actual =
            settings_has(&entry->settings, kind) ? entry->settings.value[kind] : UNLIMITED;

        if (rate != UNLIMITED && rate != actual)
            application->capped_keys |= 1U << kind;
        if (rate != UNLIMITED &&
            (actual == UNLIMITED || rate < actual || application->rules->is_inner))
            honoured |= 1U << kind;
    }
    return honoured != 0 ? honoured | 1U << CLASS_BURST : 0;
}

/* Limits that were typed for a command must end with it, and the domain may not. */
static void cap_typed_limits(struct application *application, struct settings *settings,
                             struct class_entry *entry)
{
    const struct rules *const rules = application->rules;
    const uint32_t typed = rules->typed_keys & LIMIT_KEYS;

    if (!application->domain->is_named || (typed & ~(1U << CLASS_BURST)) == 0)
        return;
    application->capped_keys = typed;
    entry->typed = *settings;
    entry->typed.given &= typed;
    settings->given &= ~typed;
    for (unsigned key = 0; key <= CLASS_BURST; key++) {
        if (settings_has(&rules->untyped, key))
            settings_put(settings, key, rules->untyped.value[key]);
    }
}

static void commit_class(struct application *application, uint16_t rule_id, uint16_t id)
{
    const struct class_rule *const rule = &application->rules->classes[rule_id];
    struct class_entry *const entry = &application->region->catalog.classes[id];
    struct settings settings = rule->settings;

    if (!takes_effect(application, rule_id)) {
        const uint32_t capped = rule_id == application->rules->default_class
                                    ? plan_cap(application, &settings, entry)
                                    : 0;

        application->has_conflict |=
            settings_conflict(&settings, &entry->settings, entry->changed_live | capped);
        return;
    }
    if (rule_id == application->rules->default_class)
        cap_typed_limits(application, &settings, entry);
    if (application->mode == APPLY_CHANGE || application->mode == APPLY_RELOAD)
        job_follow_class(application->region, id,
                         application->mode == APPLY_CHANGE               ? settings.given
                         : rule->is_from_domain && !entry->is_from_rules ? 0
                                                                         : LIMIT_KEYS);
    if (application->mode == APPLY_CHANGE) {
        settings = entry->settings;
        settings_override(&settings, &rule->settings);
        entry->changed_live |= rule->settings.given;
    } else if (replaces(application)) {
        if (rule->is_from_domain && !entry->is_from_rules)
            return;
        entry->is_from_rules = true;
    }
    catalog_set_class_locked(application->region, id, &settings);
}

/* What one class is to have on one device. Returns false if that is to stay as it is. */
static bool gather_device_limits(const struct application *application, size_t rule_id, uint16_t id,
                                 size_t device, struct limit_config *config)
{
    struct scheduler *const scheduler = &application->region->control.scheduler;
    const struct node *const node = node_at(device_at(scheduler, device), id);
    const bool starts_afresh =
        replaces(application) && application->region->catalog.classes[id].is_from_rules;
    bool changes = starts_afresh && node->device_limits != 0;

    *config = node_limits(scheduler, node)->config;
    if (starts_afresh || node->device_limits == 0)
        *config = (struct limit_config){.burst = class_at(scheduler, id)->limits.config.burst};
    for (size_t i = 0; i < application->rules->device_limit_count; i++) {
        const struct device_limit_rule *const rule = &application->rules->device_limits[i];

        for (size_t j = 0; rule->class_id == rule_id && j < application->limit_disks[i].count;
             j++) {
            if (layout_find(&application->layout, application->limit_disks[i].disks[j]) ==
                (int)device) {
                *config = settings_limit_config(&rule->settings, *config);
                changes = true;
            }
        }
    }
    return changes;
}

static void commit_device_limits(const struct application *application, const struct class_map *map)
{
    struct scheduler *const scheduler = &application->region->control.scheduler;
    struct limit_config config;

    for (uint16_t rule_id = CLASS_FOREGROUND; rule_id < application->rules->class_count;
         rule_id++) {
        const uint16_t id = map->ids[rule_id];

        for (size_t device = 0; takes_effect(application, rule_id) &&
                                device < catalog_device_count(application->region);
             device++) {
            if (layout_is_home(&application->region->catalog.layout, device) &&
                gather_device_limits(application, rule_id, id, device, &config))
                scheduler_set_device_limits(scheduler, id, device, &config, os_now());
        }
    }
}

/* What a device line's disks have in the end. */
static const struct settings *settings_of_line(const struct application *application, size_t line,
                                               const struct settings *otherwise)
{
    const struct disk_list list = application->device_disks[line];
    const int device = list.count > 0 ? layout_find(&application->layout, list.disks[0]) : NO_ROOM;

    return device != NO_ROOM ? &application->layout.devices[device].settings : otherwise;
}

static void compare_devices(struct application *application)
{
    for (size_t i = 0; i < application->rules->device_count; i++) {
        const struct device_rule *const rule = &application->rules->devices[i];

        if (application->device_disks[i].count > 0 || strcmp(rule->where, "*") == 0)
            application->has_conflict |= settings_conflict(
                &rule->settings, settings_of_line(application, i, &application->layout.any_device),
                0);
    }
}

/* A pipeline would otherwise repeat the warning for each of its programs. */
static bool is_new_conflict(const struct application *application)
{
    struct catalog *const catalog = &application->region->catalog;
    const uint64_t last = catalog->last_conflict;

    if (application->has_conflict && catalog->reloads == 0 && !application->rules->is_repeat)
        catalog->last_conflict = rules_hash_settings(application->rules);
    return catalog->last_conflict != last;
}

static void commit(struct application *application, bool is_shared, struct class_map *map)
{
    struct region *const region = application->region;
    struct catalog *const catalog = &region->catalog;
    const struct rules *const rules = application->rules;

    map->ids[CLASS_ROOT] = CLASS_ROOT;
    for (size_t id = CLASS_BYPASS; id < rules->class_count; id++) {
        map->ids[id] =
            checked_class((size_t)catalog_define_class_locked(region, rules->classes[id].name));
        commit_class(application, (uint16_t)id, map->ids[id]);
    }
    map->capped_keys = application->capped_keys;
    if (replaces(application) || application->layout.disk_count != catalog->layout.disk_count) {
        catalog->layout = application->layout;
        application->lacks_lanes = !layout_commit(&catalog->layout, &region->control.scheduler,
                                                  &region->counters, os_now());
    }
    commit_device_limits(application, map);
    if (application->mode == APPLY_JOIN)
        compare_devices(application);

    for (size_t i = 0; i < rules->match_count; i++)
        catalog->classes[map->ids[rules->matches[i].class_id]].is_used = true;
    if (application->mode == APPLY_CREATE || application->mode == APPLY_JOIN)
        catalog->classes[map->ids[rules->default_class]].is_used = true;
    catalog_derive_flags(region);

    if (replaces(application)) {
        if (is_shared)
            match_store_write(&region->matches, rules, map);
        catalog->options = rules->options;
        catalog->reloads += application->mode == APPLY_RELOAD;
        catalog->generation++;
    }
}

static void warn_of_idle_keys(const struct application *application)
{
    static const enum device_key need_a_model[] = {DEVICE_RATE_FACTOR, DEVICE_COST, DEVICE_DUPLEX,
                                                   DEVICE_RELEASE, DEVICE_GROUPS};

    for (size_t i = 0; i < application->rules->device_count; i++) {
        const struct device_rule *const rule = &application->rules->devices[i];
        const struct settings *const merged = settings_of_line(application, i, &rule->settings);

        for (size_t j = 0; j < ARRAY_LENGTH(need_a_model); j++) {
            if (settings_has(&rule->settings, need_a_model[j]) &&
                !settings_has(merged, DEVICE_READ_IOPS))
                rules_warn(rule->origin,
                           "%s does nothing without a model; add the figures from 'rwsched tune'",
                           device_keys.keys[need_a_model[j]].name);
        }
    }
}

static bool apply_under_lock(struct domain *domain, struct application *application,
                             struct class_map *map)
{
    if (!domain_lock(domain))
        return rules_fail(application->error, whole_rules,
                          "cannot be applied from a signal handler");

    const bool fits = plan_classes(application) && plan_devices(application);

    if (fits)
        commit(application, domain->is_shared, map);

    const bool warns = fits && is_new_conflict(application);

    domain_grant_and_unlock(domain);
    if (fits && replaces(application))
        warn_of_idle_keys(application);
    if (fits && !application->rules->is_repeat)
        rules_warn_of_dead_matches(application->rules);
    if (application->lacks_lanes)
        log_line(LOG_WARN,
                 "duplex and groups need more than %d buckets in all, so some device keeps one",
                 MAX_DEVICES);
    if (warns)
        log_line(LOG_WARN,
                 "the domain already has other settings for some of these classes or devices, "
                 "and keeps them; change them with 'rwsched set' or 'rwsched reload'");
    return fits;
}

bool apply_rules(struct domain *domain, const struct rules *rules, enum apply_mode mode,
                 struct class_map *map, struct rules_error *error)
{
    struct application *const application = os_map(sizeof *application);

    if (application == NULL)
        return rules_fail_memory(error, whole_rules);
    application->domain = domain;
    application->region = domain->region;
    application->rules = rules;
    application->mode = mode;
    application->error = error;

    const bool applied = (!domain->is_shared || match_store_has_room(rules) ||
                          rules_fail(error, whole_rules,
                                     "the match lines are too large for a domain; shorten them")) &&
                         find_all_disks(application) && apply_under_lock(domain, application, map);

    os_unmap(application, sizeof *application);
    return applied;
}
