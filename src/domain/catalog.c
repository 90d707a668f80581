#include "domain/catalog.h"

#include "domain/lock.h"
#include "os/clock.h"
#include "os/text.h"

size_t catalog_class_count(const struct region *region)
{
    return min_u64(region->control.scheduler.class_count, CLASS_SLOTS);
}

size_t catalog_device_count(const struct region *region)
{
    return min_u64(region->control.scheduler.device_count, MAX_DEVICES);
}

struct class_name catalog_class_name(const struct region *region, size_t class_id)
{
    struct class_name name = {""};

    memcpy(name.text, region->catalog.classes[checked_class(class_id)].name, MAX_CLASS_NAME);
    return name;
}

dev_t catalog_device_number(const struct region *region, size_t device)
{
    return region->catalog.layout.devices[device % MAX_DEVICES].number;
}

static void name_class(struct region *region, size_t class_id, const char *name)
{
    TEXT_JOIN(region->catalog.classes[checked_class(class_id)].name, name);
}

void catalog_init(struct region *region)
{
    scheduler_init(&region->control.scheduler);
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

/* A class takes `cached`, `writeback` and `yield` from its nearest ancestor that has the key. */
static const uint64_t *inherited(const struct region *region, uint16_t class_id, enum class_key key)
{
    FOR_EACH_ANCESTOR (id, &region->control.scheduler, class_id) {
        if (settings_has(&region->catalog.classes[id].settings, key))
            return &region->catalog.classes[id].settings.value[key];
    }
    return NULL;
}

static uint8_t flags_of(struct region *region, uint16_t id)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    const uint16_t class_id = class_of_node(scheduler, id);
    const uint64_t *const cached = inherited(region, class_id, CLASS_CACHED);
    const uint64_t *const writeback = inherited(region, class_id, CLASS_WRITEBACK);
    const uint64_t *const yield = inherited(region, class_id, CLASS_YIELD);
    const bool is_outranked = class_at(scheduler, id)->is_outranked;
    const bool is_own = class_at(scheduler, id)->yield.is_own;
    const bool yields =
        is_own || (yield != NULL ? *yield != 0 : class_at(scheduler, id)->is_below_target);
    const uint64_t *const page_cache = inherited(region, class_id, CLASS_PAGE_CACHE);
    const bool drops = (page_cache != NULL ? *page_cache == PAGE_CACHE_DROP : is_own) &&
                       !(is_own && class_at(scheduler, id)->yield.keeps_cache);
    const bool paces =
        writeback != NULL && !is_own
            ? *writeback == WRITEBACK_PACED
            : yields || drops || is_outranked || class_is_limited(scheduler, id, DIR_WRITE);

    return (uint8_t)((cached != NULL && *cached == CACHED_CHARGE ? CLASS_CHARGES_HITS : 0) |
                     (class_at(scheduler, id)->target_of != 0 ? CLASS_HAS_TARGET : 0) |
                     (drops ? CLASS_DROPS : 0) | (paces ? CLASS_PACES_WRITEBACK : 0) |
                     (yields ? CLASS_YIELDS : 0) |
                     (yields || (is_outranked && yield == NULL) ? CLASS_FLOODS_YIELD : 0));
}

/* `most_shares` is the most that a class in use has among it and its siblings. */
static void derive_rank(struct region *region, uint16_t id, uint32_t most_shares)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    struct io_class *const io_class = class_at(scheduler, id);
    const struct io_class *const parent = class_at(scheduler, class_parent(scheduler, id));
    const bool trails = id < CLASS_SLOTS && io_class->shares < most_shares;

    io_class->is_outranked = parent->is_outranked || trails;
    if (id >= CLASS_SLOTS) {
        const struct yield_config own = io_class->job_yield;

        io_class->yield = parent->yield;
        if (own.is_own)
            io_class->yield = (struct yield_config){
                .goal = own.goal != GOAL_FROM_DISK ? own.goal : parent->yield.goal,
                .floor = own.floor != 0 ? own.floor : parent->yield.floor,
                .keeps_cache =
                    own.keeps_cache || (parent->yield.is_own && parent->yield.keeps_cache),
                .is_own = true};
        return;
    }
    io_class->yield = settings_yield_config(&region->catalog.classes[id].settings, parent->yield);
    /* A class that yields only for being outranked is still owed its share. */
    if (trails)
        io_class->yield.share =
            (uint32_t)((parent->is_outranked ? parent->yield.share : WHOLE_DISK) *
                       (uint64_t)io_class->shares / ((uint64_t)io_class->shares + most_shares));
    io_class->yield.is_asked_for =
        inherited(region, class_of_node(scheduler, id), CLASS_YIELD) != NULL;
    if (io_class->is_below_target || io_class->yield.is_asked_for)
        io_class->yield.share = 0;
}

void catalog_derive_flags(struct region *region)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    const uint16_t count = (uint16_t)catalog_class_count(region);
    uint32_t most_shares_below[TREE_SLOTS] = {0};

    scheduler_derive_targets(scheduler);
    for (uint16_t id = count; id-- > CLASS_FOREGROUND;) {
        uint32_t *const most = &most_shares_below[class_parent(scheduler, id)];

        if (region->catalog.classes[id].is_used || most_shares_below[id] != 0)
            *most = (uint32_t)max_u64(*most, class_at(scheduler, id)->shares);
    }
    for (uint16_t id = CLASS_FOREGROUND; id != TREE_SLOTS; id = next_node(scheduler, id)) {
        derive_rank(region, id, most_shares_below[class_parent(scheduler, id)]);
        region->catalog.class_flags[id] = flags_of(region, id);
    }
}

void catalog_set_class_locked(struct region *region, uint16_t class_id,
                              const struct settings *settings)
{
    struct io_class *const io_class = class_at(&region->control.scheduler, class_id);
    const struct limit_config limits =
        settings_limit_config(settings, (struct limit_config){.burst = DEFAULT_BURST});

    region->catalog.classes[checked_class(class_id)].settings = *settings;
    io_class->shares = settings_has(settings, CLASS_SHARES)
                           ? (uint32_t)settings->value[CLASS_SHARES]
                           : builtin_class_shares(class_id);
    io_class->p99 = settings_has(settings, CLASS_P99) ? settings->value[CLASS_P99] : NO_TARGET;
    if (memcmp(&limits, &io_class->limits.config, sizeof limits) != 0)
        scheduler_set_limits(&region->control.scheduler, class_id, &limits, os_now());
}

int catalog_define_class_locked(struct region *region, const char *name)
{
    int id = CLASS_ROOT;

    for (size_t length = 0; id != NO_ROOM && name[length] != '\0';) {
        const uint16_t parent = (uint16_t)id;
        struct text ancestor = TEXT_OF_SIZE(MAX_CLASS_NAME + 1);

        length += 1 + strcspn(name + length + 1, "/");
        text_add_bytes(&ancestor, name, length);
        id = catalog_find_class(region, ancestor.data);
        if (id < 0 && catalog_class_count(region) < CLASS_SLOTS) {
            /* Named before it is counted, because look-ups take no lock. */
            name_class(region, catalog_class_count(region), ancestor.data);
            id = scheduler_add_class(&region->control.scheduler, parent);
        }
    }
    return id;
}

int catalog_define_class(struct domain *domain, const char *name)
{
    if (!domain_lock(domain))
        return NO_ROOM;

    const int id = catalog_define_class_locked(domain->region, name);

    catalog_derive_flags(domain->region);
    domain_unlock(domain);
    return id;
}

bool catalog_change_class(struct domain *domain, uint16_t class_id, const struct settings *settings)
{
    if (!domain_lock(domain))
        return false;

    struct class_entry *const entry = &domain->region->catalog.classes[checked_class(class_id)];
    struct settings changed = entry->settings;

    settings_override(&changed, settings);
    entry->changed_live |= settings->given;
    catalog_set_class_locked(domain->region, class_id, &changed);
    catalog_derive_flags(domain->region);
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
        catalog_derive_flags(domain->region);
    }
    domain_unlock(domain);
}

bool catalog_is_sound(const struct region *region)
{
    const struct scheduler *const scheduler = &region->control.scheduler;

    if (scheduler->class_count < BUILTIN_CLASSES || scheduler->class_count > CLASS_SLOTS ||
        scheduler->device_count > MAX_DEVICES ||
        scheduler->device_limit_count > MAX_DEVICE_LIMITS ||
        scheduler->request_span > REQUEST_SLOTS || region->catalog.layout.disk_count > MAX_DISKS ||
        region->catalog.layout.device_count > MAX_DEVICES ||
        !match_store_is_sound(&region->matches))
        return false;
    for (size_t id = CLASS_ROOT + 1; id < catalog_class_count(region); id++) {
        const struct io_class *const io_class = &scheduler->classes[id];
        const char *const name = region->catalog.classes[id].name;

        if (io_class->parent >= id || io_class->shares == 0 || io_class->shares > MAX_SHARES ||
            name[0] == '\0' || name[MAX_CLASS_NAME] != '\0' ||
            (id < BUILTIN_CLASSES && strcmp(name, builtin_class_name(id)) != 0))
            return false;
    }
    for (size_t index = 0; index < catalog_device_count(region); index++) {
        const struct device_config *const config = &scheduler->devices[index].config;

        if (config->rate_factor == 0 || config->latency_goal > SECOND)
            return false;
    }
    return true;
}
