#include "domain/catalog.h"

#include "domain/admission.h"
#include "domain/lock.h"
#include "os/disk.h"
#include "os/log.h"
#include "rules/lexer.h"

struct disk_list {
    dev_t disks[MAX_DISKS];
    size_t count;
};

size_t catalog_class_count(const struct region *region)
{
    return min_u64(region->scheduler.class_count, CLASS_SLOTS);
}

size_t catalog_device_count(const struct region *region)
{
    return min_u64(region->scheduler.device_count, MAX_DEVICES);
}

static size_t disk_count(const struct region *region)
{
    return min_u64(region->catalog.disk_count, MAX_DISKS);
}

void catalog_class_name(const struct region *region, size_t class_id, char name[MAX_CLASS_NAME + 1])
{
    memcpy(name, region->catalog.classes[checked_class(class_id)].name, MAX_CLASS_NAME);
    name[MAX_CLASS_NAME] = '\0';
}

dev_t catalog_device_number(const struct region *region, size_t device)
{
    for (size_t i = 0; i < disk_count(region); i++) {
        if (region->catalog.disks[i].device == device)
            return region->catalog.disks[i].number;
    }
    return 0;
}

static void name_class(struct region *region, size_t class_id, const char *name)
{
    struct class_entry *const entry = &region->catalog.classes[checked_class(class_id)];
    struct text text = text_over(entry->name, sizeof entry->name);

    text_add(&text, name);
}

void catalog_init(struct region *region)
{
    scheduler_init(&region->scheduler);
    for (size_t id = 0; id < BUILTIN_CLASSES; id++)
        name_class(region, id, builtin_class_name(id));
}

int catalog_find_class(const struct region *region, const char *name)
{
    for (size_t id = CLASS_ROOT + 1; id < catalog_class_count(region); id++) {
        if (strncmp(region->catalog.classes[id].name, name, MAX_CLASS_NAME + 1) == 0)
            return (int)id;
    }
    return -1;
}

/* A class takes `cached` and `writeback` from its nearest ancestor that has the key. */
static const uint64_t *inherited(const struct region *region, uint16_t class_id, enum class_key key)
{
    for (uint16_t id = class_id; id != CLASS_ROOT; id = class_parent(&region->scheduler, id)) {
        if (settings_has(&region->catalog.classes[id].settings, key))
            return &region->catalog.classes[id].settings.value[key];
    }
    return NULL;
}

static void derive_class_flags(struct region *region)
{
    struct scheduler *const scheduler = &region->scheduler;
    const uint16_t count = (uint16_t)catalog_class_count(region);
    uint32_t most_shares_below[CLASS_SLOTS] = {0};
    bool is_outranked[CLASS_SLOTS] = {false};

    for (uint16_t id = count; id-- > CLASS_FOREGROUND;) {
        uint32_t *const most = &most_shares_below[class_parent(scheduler, id)];

        if (region->catalog.classes[id].is_used || most_shares_below[id] != 0)
            *most = (uint32_t)max_u64(*most, class_at(scheduler, id)->shares);
    }
    for (uint16_t id = CLASS_FOREGROUND; id < count; id++) {
        const struct io_class *const io_class = class_at(scheduler, id);
        const uint16_t parent = class_parent(scheduler, id);
        const uint64_t *const cached = inherited(region, id, CLASS_CACHED);
        const uint64_t *const writeback = inherited(region, id, CLASS_WRITEBACK);
        const bool is_limited = class_is_limited(scheduler, id, DIR_WRITE);

        is_outranked[id] = is_outranked[parent] || io_class->shares < most_shares_below[parent];

        const bool paces =
            writeback != NULL ? *writeback == WRITEBACK_PACED : is_limited || is_outranked[id];

        region->catalog.class_flags[id] =
            (uint8_t)((cached != NULL && *cached == CACHED_CHARGE ? CLASS_CHARGES_HITS : 0) |
                      (paces ? CLASS_PACES_WRITEBACK : 0));
    }
}

static void change_class(struct region *region, uint16_t class_id, const struct settings *change)
{
    struct settings *const settings = &region->catalog.classes[checked_class(class_id)].settings;
    struct io_class *const io_class = class_at(&region->scheduler, class_id);

    if (change->given == 0)
        return;
    settings_override(settings, change);

    const struct limit_config limits = settings_limit_config(change, io_class->limits.config);

    if (settings_has(change, CLASS_SHARES))
        io_class->shares = (uint32_t)change->value[CLASS_SHARES];
    if (memcmp(&limits, &io_class->limits.config, sizeof limits) != 0)
        scheduler_set_limits(&region->scheduler, class_id, &limits, os_now());
}

static int define_class(struct region *region, const char *name)
{
    int id = CLASS_ROOT;

    for (size_t length = 0; id != NO_ROOM && name[length] != '\0';) {
        const uint16_t parent = (uint16_t)id;
        char buffer[MAX_CLASS_NAME + 1];
        struct text ancestor = text_over(buffer, sizeof buffer);

        length += 1 + strcspn(name + length + 1, "/");
        text_add_bytes(&ancestor, name, length);
        id = catalog_find_class(region, buffer);
        if (id < 0 && catalog_class_count(region) < CLASS_SLOTS) {
            /* Named before it is counted, because look-ups take no lock. */
            name_class(region, catalog_class_count(region), buffer);
            id = scheduler_add_class(&region->scheduler, parent);
        }
    }
    return id;
}

int catalog_define_class(struct domain *domain, const char *name)
{
    if (!domain_lock(domain))
        return NO_ROOM;

    const int id = define_class(domain->region, name);

    derive_class_flags(domain->region);
    domain_unlock(domain);
    return id;
}

bool catalog_change_class(struct domain *domain, uint16_t class_id, const struct settings *settings)
{
    if (!domain_lock(domain))
        return false;
    change_class(domain->region, class_id, settings);
    derive_class_flags(domain->region);
    domain_grant_and_unlock(domain);
    return true;
}

void catalog_use_class(struct domain *domain, uint16_t class_id)
{
    struct class_entry *const entry = &domain->region->catalog.classes[checked_class(class_id)];

    if (!domain_lock(domain))
        return;
    if (!entry->is_used) {
        entry->is_used = true;
        derive_class_flags(domain->region);
    }
    domain_unlock(domain);
}

static struct disk_entry *find_disk(struct region *region, dev_t disk)
{
    for (size_t i = 0; i < disk_count(region); i++) {
        if (region->catalog.disks[i].number == disk)
            return &region->catalog.disks[i];
    }
    return NULL;
}

static bool attach_disk(struct region *region, dev_t disk, int device)
{
    struct disk_entry *entry = find_disk(region, disk);
    const size_t count = disk_count(region);

    if (entry == NULL && count == MAX_DISKS)
        return false;
    *(entry != NULL ? entry : &region->catalog.disks[count]) =
        (struct disk_entry){.number = disk, .device = (uint16_t)device};
    if (entry == NULL)
        region->catalog.disk_count = (uint32_t)count + 1;
    return true;
}

static int device_for(struct region *region, dev_t disk, const struct settings *if_new)
{
    const struct disk_entry *const known = find_disk(region, disk);
    const struct device_config config = settings_device_config(if_new);

    if (known != NULL)
        return known->device % MAX_DEVICES;
    if (disk_count(region) == MAX_DISKS)
        return NO_ROOM;

    const int device = scheduler_add_device(&region->scheduler, &config, os_now());

    if (device != NO_ROOM) {
        region->catalog.devices[device] = *if_new;
        attach_disk(region, disk, device);
    }
    return device;
}

int catalog_device_for(struct domain *domain, dev_t disk)
{
    if (!domain_lock(domain))
        return NO_ROOM;

    const int device = device_for(domain->region, disk, &domain->region->catalog.any_device);

    domain_unlock(domain);
    return device;
}

static void resolve_disks(const char *where, struct origin origin, struct disk_list *list)
{
    list->count = 0;
    while (*where != '\0' && list->count < MAX_DISKS) {
        const size_t length = strcspn(where, ",");
        char buffer[MAX_WORD];
        struct text item = text_over(buffer, sizeof buffer);
        struct rules_error warning;

        text_add_bytes(&item, where, length);
        where += length + (where[length] == ',');

        const int result = disk_named(buffer, &list->disks[list->count]);

        if (result == 0) {
            list->count++;
            continue;
        }
        rules_fail(&warning, origin, "device '%.300s': %s; the line does not apply to it", buffer,
                   strerrordesc_np(-result));
        log_line(LOG_WARN, "%s", warning.message);
    }
}

static bool fail_devices(struct origin origin, struct rules_error *error)
{
    return rules_fail(error, origin, "more than %d devices or %d disks; name fewer", MAX_DEVICES,
                      MAX_DISKS);
}

static bool apply_device(struct region *region, const struct device_rule *rule,
                         struct rules_error *error)
{
    struct disk_list list;
    size_t first = 0;

    if (strcmp(rule->where, "*") == 0) {
        region->catalog.any_device = rule->settings;
        return true;
    }
    resolve_disks(rule->where, rule->origin, &list);
    if (list.count == 0)
        return true;

    /* Two names may turn out to be one disk. The later line then overrides the earlier's keys. */
    while (first + 1 < list.count && find_disk(region, list.disks[first]) == NULL)
        first++;
    if (find_disk(region, list.disks[first]) == NULL)
        first = 0;

    const int device = device_for(region, list.disks[first], &rule->settings);

    for (size_t i = 0; i < list.count; i++) {
        if (device == NO_ROOM || !attach_disk(region, list.disks[i], device))
            return fail_devices(rule->origin, error);
    }
    settings_override(&region->catalog.devices[device], &rule->settings);

    const struct device_config config = settings_device_config(&region->catalog.devices[device]);

    scheduler_set_device(&region->scheduler, (size_t)device, &config, os_now());
    return true;
}

static bool apply_device_limits(struct region *region, const struct device_limit_rule *rule,
                                uint16_t class_id, struct rules_error *error)
{
    struct scheduler *const scheduler = &region->scheduler;
    struct disk_list list;

    resolve_disks(rule->where, rule->origin, &list);
    for (size_t i = 0; i < list.count; i++) {
        const int device = device_for(region, list.disks[i], &region->catalog.any_device);

        if (device == NO_ROOM)
            return fail_devices(rule->origin, error);

        const struct node *const node = node_at(device_at(scheduler, (size_t)device), class_id);
        struct limit_config config = node_limits(scheduler, node)->config;

        if (node->device_limits == 0)
            config.burst = class_at(scheduler, class_id)->limits.config.burst;
        config = settings_limit_config(&rule->settings, config);
        if (!scheduler_set_device_limits(scheduler, class_id, (size_t)device, &config, os_now()))
            return rules_fail(error, rule->origin, "more than %d limits for one device; merge some",
                              MAX_DEVICE_LIMITS);
    }
    return true;
}

bool catalog_apply(struct domain *domain, const struct rules *rules, struct class_map *map,
                   struct rules_error *error)
{
    struct region *const region = domain->region;

    for (uint16_t id = 0; id < rules->class_count; id++) {
        if (id >= BUILTIN_CLASSES) {
            scheduler_add_class(&region->scheduler, rules->classes[id].parent);
            name_class(region, id, rules->classes[id].name);
        }
        map->ids[id] = id;
        change_class(region, id, &rules->classes[id].settings);
    }
    for (size_t i = 0; i < rules->device_count; i++) {
        if (!apply_device(region, &rules->devices[i], error))
            return false;
    }
    for (size_t i = 0; i < rules->device_limit_count; i++) {
        const struct device_limit_rule *const rule = &rules->device_limits[i];

        if (!apply_device_limits(region, rule, map->ids[rule->class_id], error))
            return false;
    }
    for (size_t i = 0; i < rules->match_count; i++)
        region->catalog.classes[map->ids[rules->matches[i].class_id]].is_used = true;
    region->catalog.classes[map->ids[rules->default_class]].is_used = true;
    derive_class_flags(region);
    return true;
}
