#include "domain/job.h"

#include "core/cap.h"
#include "domain/lock.h"
#include "os/clock.h"
#include "os/log.h"
#include "os/system.h"

static uint64_t hash_request(const struct rule_sources *sources)
{
    const char *const parts[] = {sources->default_class, sources->limits, sources->yield};
    uint64_t hash = 0;

    for (size_t i = 0; i < ARRAY_LENGTH(parts); i++)
        hash = text_hash(hash, parts[i] != NULL ? parts[i] : "");
    return hash;
}

void job_token_format(struct text *text, struct job_token token, const struct rule_sources *sources)
{
    text_printf(text, "%lu,%lu,%d,%lu", token.key, token.identity, token.monitor,
                hash_request(sources));
}

struct job_token job_token_parse(const char *text, const struct rule_sources *sources)
{
    uint64_t fields[4];

    for (size_t i = 0; i < ARRAY_LENGTH(fields); i++) {
        if (text == NULL)
            return (struct job_token){0};
        fields[i] = text_read_number(text + (i != 0));
        text = strchr(text + (i != 0), ',');
    }
    return (struct job_token){fields[0], fields[1], (pid_t)fields[2],
                              fields[3] != hash_request(sources)};
}

/* The same for all who ask for the same in one place. */
static uint64_t hash_terms(const struct job_terms *terms, uint64_t outer)
{
    uint64_t key = text_hash(outer + terms->class_id, "class");

    for (size_t kind = 0; kind < LIMIT_KINDS; kind++)
        key = text_hash(key + terms->cap.rate[kind], "limit");
    if (terms->yield.is_own)
        key = text_hash(text_hash(key + terms->yield.goal, "yield") + terms->yield.floor * 2 +
                            terms->yield.keeps_cache,
                        "yield");
    return max_u64(key, TREE_SLOTS);
}

static struct job_terms read_terms(struct region *region, const struct rules *rules,
                                   const struct class_map *classes, uint64_t outer)
{
    struct settings capped = rules->classes[rules->default_class].settings;
    struct job_terms terms = {
        .class_id = classes->ids[rules->default_class],
        .is_class_named = rules->is_default_class_named,
        .has_typed_limits = (rules->typed_keys & LIMIT_KEYS) != 0,
    };

    if (settings_has(&rules->job_yield, CLASS_YIELD) && rules->job_yield.value[CLASS_YIELD])
        terms.yield =
            settings_yield_config(&rules->job_yield, (struct yield_config){.is_own = true});
    if (classes->capped_keys == 0 && !terms.yield.is_own)
        return terms;
    capped.given &= classes->capped_keys | 1U << CLASS_BURST;
    terms.cap = settings_limit_config(&capped, (struct limit_config){.burst = DEFAULT_BURST});
    terms.cap_key = hash_terms(&terms, outer);
    const struct limit_config first = settings_limit_config(
        &region->catalog.classes[terms.class_id].typed, (struct limit_config){0});

    terms.stands_in =
        limits_are_set(&first) && memcmp(first.rate, terms.cap.rate, sizeof first.rate) == 0;
    /* Without `rwsched run`, nothing else tells one job from another. Those that only yield inside
     * one job share a floor. */
    if (rules->job != 0 && !terms.stands_in && (outer == 0 || classes->capped_keys != 0))
        terms.cap_key = rules->job;
    return terms;
}

static bool is_bounded(const struct job_terms *terms)
{
    return terms->is_class_named || terms->has_typed_limits || terms->cap_key != 0;
}

/* An outer job that only yields, as the inner one does, adds nothing. */
static bool adds_nothing(const struct job_terms *outer, const struct job_terms *inner)
{
    return !is_bounded(outer) ||
           (!outer->has_typed_limits && !limits_are_set(&outer->cap) &&
            outer->class_id == inner->class_id && outer->is_class_named == inner->is_class_named &&
            inner->yield.is_own && inner->yield.goal == outer->yield.goal &&
            inner->yield.floor == outer->yield.floor &&
            inner->yield.keeps_cache == outer->yield.keeps_cache && !limits_are_set(&inner->cap));
}

static void add_level(struct job *job, uint64_t key, struct job_terms terms)
{
    terms.class_id = checked_class(terms.class_id);
    if (job->depth != 0 && adds_nothing(&terms, &job->levels[job->depth - 1].terms)) {
        /* The outer one's cap stands for both. */
        if (terms.cap_key != 0)
            job->levels[job->depth - 1].terms.cap_key = terms.cap_key;
        return;
    }
    if (job->depth == CAP_LEVELS) {
        WARN_ONCE("jobs with terms of their own are nested over %d deep, so those of one in "
                  "between do not hold",
                  CAP_LEVELS);
        job->depth--;
    }
    job->levels[job->depth].job = key;
    job->levels[job->depth++].terms = terms;
    job->has_bounds |= is_bounded(&terms);
    job->has_caps |= terms.cap_key != 0 || job->depth > 1;
}

struct ledger *job_init(struct job *job, struct domain *domain, const struct rules *rules,
                        const struct class_map *classes, uint64_t outer)
{
    struct ledger *const ledgers = domain->region->ledgers;
    struct ledger *ledger = ledger_find(ledgers, rules->job);
    struct job_terms terms;

    if (ledger == NULL && domain_lock(domain)) {
        terms = read_terms(domain->region, rules, classes, outer);

        const uint64_t key = rules->job != 0 ? rules->job : terms.cap_key;

        ledger = ledger_find(ledgers, key);
        if (ledger == NULL && key != 0) {
            ledger = ledger_open(ledgers, key, outer);
            ledger->terms = terms;
            ledger->command = os_pid();
        }
        domain_unlock(domain);
        add_level(job, key, terms);
    } else if (ledger != NULL) {
        outer = ledger->outer;
        add_level(job, ledger->job, ledger->terms);
    }

    struct ledger *const nearest = ledger != NULL ? ledger : ledger_find(ledgers, outer);
    const struct ledger *within = ledger_find(ledgers, outer);

    for (size_t i = 0; within != NULL && i < MAX_LEDGERS; i++) {
        add_level(job, within->job, within->terms);
        within = ledger_find(ledgers, within->outer);
    }
    return nearest;
}

void job_follow_class(struct region *region, uint16_t class_id, uint32_t keys)
{
    for (size_t i = 0; i < MAX_LEDGERS; i++) {
        struct job_terms *const terms = &region->ledgers[i].terms;

        if (!terms->stands_in || terms->class_id != class_id || !(keys & LIMIT_KEYS))
            continue;
        for (size_t kind = 0; kind < LIMIT_KINDS; kind++)
            terms->cap.rate[kind] = keys & 1U << kind ? UNLIMITED : terms->cap.rate[kind];
        cap_change(&region->control.scheduler, terms->cap_key, &terms->cap, os_now());
    }
}

void job_stop_yielding(struct domain *domain, struct ledger *ledger)
{
    struct scheduler *const scheduler = &domain->region->control.scheduler;

    if (!domain_lock(domain))
        return;
    ledger->terms.yield = (struct yield_config){0};
    for (size_t node = CLASS_SLOTS; node < TREE_SLOTS; node++) {
        if (scheduler->cap_keys[node - CLASS_SLOTS] == ledger->terms.cap_key)
            class_at(scheduler, node)->job_yield = ledger->terms.yield;
    }
    catalog_derive_flags(domain->region);
    domain_grant_and_unlock(domain);
}

/* Whether a class outside the job's is no better to be in. Where their branches part, it must have
 * no more shares, and the job's branch no limits to leave behind. */
static bool is_no_higher(struct scheduler *scheduler, uint16_t other, uint16_t own)
{
    if (class_is_within(scheduler, own, other))
        return false;
    for (;; own = class_parent(scheduler, own)) {
        const struct io_class *const branch = class_at(scheduler, own);

        if (branch->has_device_limits || limits_are_set(&branch->limits.config))
            return false;
        if (class_is_within(scheduler, other, class_parent(scheduler, own)))
            break;
    }
    while (other != CLASS_ROOT && class_parent(scheduler, other) != class_parent(scheduler, own))
        other = class_parent(scheduler, other);
    return class_at(scheduler, other)->shares <= class_at(scheduler, own)->shares;
}

/* A job with no limits of its own takes along those of its class. */
static int obtain_cap(const struct job_level *level, struct region *region, uint64_t key,
                      uint16_t parent)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    const struct job_terms *const terms = &level->terms;
    const struct ledger *const ledger = ledger_find(region->ledgers, level->job);
    const bool takes_along = terms->has_typed_limits && !limits_are_set(&terms->cap) &&
                             !class_is_within(scheduler, parent, terms->class_id);
    const struct limit_config config =
        ledger != NULL && terms->stands_in ? ledger->terms.cap : terms->cap;
    const int node = cap_obtain(scheduler, key, parent, takes_along ? NULL : &config,
                                takes_along ? terms->class_id : 0, os_now());

    if (node != NO_ROOM)
        class_at(scheduler, (size_t)node)->job_yield =
            ledger != NULL ? ledger->terms.yield : terms->yield;
    catalog_derive_flags(region);
    return node;
}

static uint16_t find_cap(struct job_level *level, struct domain *domain, uint16_t class_id,
                         uint16_t parent)
{
    const uint64_t key = level->terms.cap_key != 0 ? level->terms.cap_key : level->terms.class_id;
    const uint16_t known = level->caps[class_id];

    if (cap_is(&domain->region->control.scheduler, known, key, parent))
        return known;
    if (!domain_lock(domain))
        return parent;

    const int node = obtain_cap(level, domain->region, key, parent);

    domain_grant_and_unlock(domain);
    if (node == NO_ROOM) {
        WARN_ONCE(
            "too many commands in the domain yield or are at limits of their own, so this one "
            "does without meanwhile; give them a class with limits instead");
        return parent;
    }
    level->caps[class_id] = (uint16_t)node;
    return (uint16_t)node;
}

/* Whether a job's own match line has taken I/O out of its terms. */
static bool is_exempt(struct scheduler *scheduler, const struct job_terms *terms, uint16_t class_id)
{
    return !class_is_within(scheduler, class_id, terms->class_id) &&
           (!terms->yield.is_own || class_id == CLASS_BYPASS);
}

struct placement job_place(struct job *job, struct domain *domain, uint16_t class_id,
                           bool is_foreign)
{
    struct scheduler *const scheduler = &domain->region->control.scheduler;
    const size_t first = !is_foreign && is_exempt(scheduler, &job->levels[0].terms, class_id);

    for (size_t i = first; i < job->depth; i++) {
        const struct job_terms *const terms = &job->levels[i].terms;

        if (!class_is_within(scheduler, class_id, terms->class_id) &&
            (class_id == CLASS_BYPASS ||
             (terms->is_class_named && terms->class_id != CLASS_BYPASS &&
              !is_no_higher(scheduler, class_id, terms->class_id))))
            class_id = terms->class_id;
    }

    uint16_t node = class_id;

    for (size_t i = job->depth; i-- > first;) {
        const struct job_terms *const terms = &job->levels[i].terms;

        if (terms->cap_key != 0 ||
            (terms->has_typed_limits && !class_is_within(scheduler, class_id, terms->class_id)))
            node = find_cap(&job->levels[i], domain, class_id, node);
    }
    return (struct placement){class_id, node};
}
