#include "domain/job.h"

#include "core/cap.h"
#include "domain/granting.h"
#include "domain/lock.h"
#include "os/log.h"
#include "os/system.h"

static uint64_t hash_request(const char *domain, const struct rule_sources *sources)
{
    const char *const parts[] = {domain, sources->default_class, sources->limits, sources->yield};
    uint64_t hash = 0;

    for (size_t i = 0; i < ARRAY_LENGTH(parts); i++)
        hash = text_hash(hash, parts[i] != NULL ? parts[i] : "");
    return hash;
}

void job_token_format(struct text *text, struct job_token token, const char *domain,
                      const struct rule_sources *sources)
{
    text_add_number(text, token.key);
    text_add(text, ",");
    text_add_number(text, token.capped_keys);
    text_add(text, ",");
    text_add_number(text, hash_request(domain, sources));
}

struct job_token job_token_parse(const char *text, const char *domain,
                                 const struct rule_sources *sources)
{
    const char *const second = text != NULL ? strchr(text, ',') : NULL;
    const char *const third = second != NULL ? strchr(second + 1, ',') : NULL;

    if (third == NULL || text_read_number(third + 1) != hash_request(domain, sources))
        return (struct job_token){0};
    return (struct job_token){text_read_number(text), (uint32_t)text_read_number(second + 1)};
}

void job_init(struct job *job, const struct rules *rules, const struct class_map *classes)
{
    struct settings capped = rules->classes[rules->default_class].settings;

    job->class_id = classes->ids[rules->default_class];
    job->is_class_named = rules->is_default_class_named;
    job->has_typed_limits = (rules->typed_keys & LIMIT_KEYS) != 0;
    if (settings_has(&rules->job_yield, CLASS_YIELD) && rules->job_yield.value[CLASS_YIELD])
        job->yield =
            settings_yield_config(&rules->job_yield, (struct yield_config){.is_own = true});
    if (classes->capped_keys == 0 && !job->yield.is_own)
        return;
    capped.given &= classes->capped_keys | 1U << CLASS_BURST;
    job->cap = settings_limit_config(&capped, (struct limit_config){.burst = DEFAULT_BURST});

    /* Without `rwsched run`, the processes that ask for the same limits in the same class are one
     * job. */
    uint64_t key = rules->job;

    for (size_t kind = 0; rules->job == 0 && kind < LIMIT_KINDS; kind++)
        key = text_hash(key + job->cap.rate[kind], rules->classes[rules->default_class].name);
    if (rules->job == 0 && job->yield.is_own)
        key = text_hash(text_hash(key + job->yield.goal, "yield") + job->yield.floor, "yield");
    job->cap_key = max_u64(key, TREE_SLOTS);
}

static bool is_within(const struct scheduler *scheduler, uint16_t id, uint16_t ancestor)
{
    while (id != ancestor && id != CLASS_ROOT)
        id = class_parent(scheduler, id);
    return id == ancestor;
}

/* Whether a class outside the job's is no better to be in. Where their branches part, it must have
 * no more shares, and the job's branch no limits to leave behind. */
static bool is_no_higher(struct scheduler *scheduler, uint16_t other, uint16_t own)
{
    if (is_within(scheduler, own, other))
        return false;
    for (;; own = class_parent(scheduler, own)) {
        const struct io_class *const branch = class_at(scheduler, own);

        if (branch->has_device_limits || limits_bind(&branch->limits, DIR_READ) ||
            limits_bind(&branch->limits, DIR_WRITE))
            return false;
        if (is_within(scheduler, other, class_parent(scheduler, own)))
            break;
    }
    while (other != CLASS_ROOT && class_parent(scheduler, other) != class_parent(scheduler, own))
        other = class_parent(scheduler, other);
    return class_at(scheduler, other)->shares <= class_at(scheduler, own)->shares;
}

static bool limits_are_set(const struct limit_config *config)
{
    const struct limits limits = {.config = *config};

    return limits_bind(&limits, DIR_READ) || limits_bind(&limits, DIR_WRITE);
}

static int obtain_one(const struct job *job, struct scheduler *scheduler, uint64_t key,
                      uint16_t class_id, const struct limit_config *config, uint16_t limits_of)
{
    const int node = cap_obtain(scheduler, key, class_id, config, limits_of, os_now());

    if (node != NO_ROOM && job->yield.is_own)
        class_at(scheduler, (size_t)node)->yield = job->yield;
    return node;
}

/* A job with no limits of its own takes along those of its class. */
static int obtain_cap(const struct job *job, struct region *region, uint64_t key, uint16_t class_id)
{
    struct scheduler *const scheduler = &region->scheduler;
    const bool has_limits = limits_are_set(&job->cap);
    int node = job->class_id;

    if (has_limits || (job->yield.is_own && class_id == job->class_id))
        node = obtain_one(job, scheduler, key, job->class_id, &job->cap, 0);
    if (node != NO_ROOM && class_id != job->class_id)
        node = has_limits || job->has_typed_limits
                   ? obtain_one(job, scheduler, key, class_id, NULL, (uint16_t)node)
                   : obtain_one(job, scheduler, key, class_id, &job->cap, 0);
    catalog_derive_flags(region);
    return node;
}

static uint16_t find_cap(struct job *job, struct domain *domain, uint16_t class_id)
{
    const uint64_t key = job->cap_key != 0 ? job->cap_key : job->class_id;
    const uint16_t known = job->caps[class_id];

    if (cap_is(&domain->region->scheduler, known, key, class_id))
        return known;
    if (!domain_lock(domain))
        return class_id;

    const int node = obtain_cap(job, domain->region, key, class_id);

    domain_grant_and_unlock(domain);
    if (node == NO_ROOM) {
        WARN_ONCE("over %d commands in the domain yield or are at limits of their own, so this one "
                  "runs freely "
                  "meanwhile; give them a class with limits instead",
                  MAX_CAPS);
        return class_id;
    }
    job->caps[class_id] = (uint16_t)node;
    return (uint16_t)node;
}

struct placement job_place(struct job *job, struct domain *domain, uint16_t class_id,
                           bool is_foreign)
{
    struct scheduler *const scheduler = &domain->region->scheduler;
    bool is_inside = is_within(scheduler, class_id, job->class_id);

    if (!is_inside && !is_foreign && (!job->yield.is_own || class_id == CLASS_BYPASS))
        return (struct placement){class_id, class_id};
    if (!is_inside &&
        (class_id == CLASS_BYPASS || (job->is_class_named && job->class_id != CLASS_BYPASS &&
                                      !is_no_higher(scheduler, class_id, job->class_id)))) {
        class_id = job->class_id;
        is_inside = true;
    }

    const bool needs_cap = job->cap_key != 0 || (!is_inside && job->has_typed_limits);

    return (struct placement){class_id, needs_cap ? find_cap(job, domain, class_id) : class_id};
}
