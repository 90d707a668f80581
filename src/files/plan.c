#include "files/plan.h"

#include "domain/lock.h"
#include "domain/trust.h"
#include "os/log.h"
#include "process/process.h"

#include <errno.h>
#include <sys/prctl.h>

/* Whoever can reload the domain must not be able to use up our memory. */
#define MAX_LIST_MEMORY (64 * MIB)

enum {
    MAX_PLANS = 4096,
    MAX_LISTS = 4096,
    WORD_BITS = 64,
    THREAD_NAME_SIZE = 16,
};

struct candidates {
    const struct match_list *list;
    uint64_t otherwise; /* the class, if none of them fits */
    uint64_t matches[2 * MAX_MATCHES / WORD_BITS];
};

/* A list is never freed, since plans refer to it. Only a reload makes another. */
static _Atomic(const struct match_list *) current_list;
static _Atomic bool needs_paths;

/* Append-only, so that a plan in a descriptor's entry stays good without a lock. */
static struct {
    _Atomic bool is_ready;
    struct candidates candidates;
} plans[MAX_PLANS];
static _Atomic uint32_t plan_count;

static _Atomic uint32_t renames = 1;

THREAD_LOCAL const struct principal *principal;

static uint16_t verdict_of(const struct match_rule *match)
{
    return match->is_foreign ? match->class_id | BY_FOREIGN_LINE : match->class_id;
}

static bool tests_paths(const struct match_list *list)
{
    for (size_t i = 0; i < list->count; i++) {
        for (size_t j = 0; j < list->matches[i].condition_count; j++) {
            if (list->matches[i].conditions[j].kind == IF_PATH)
                return true;
        }
    }
    return false;
}

/* Returns false if the list is not worth its memory. */
static bool make_room_for(const struct match_list *list)
{
    static size_t memory;
    static size_t lists;

    if (current_list != NULL && match_lists_are_equal(list, current_list))
        return false;
    if (lists == MAX_LISTS || memory + list->size > MAX_LIST_MEMORY) {
        WARN_ONCE("the match lines have been reloaded too often, and now stay as they are; restart "
                  "the program");
        return false;
    }
    lists++;
    memory += list->size;
    return true;
}

bool plan_follow_rules(void)
{
    struct domain *const domain = &process.domain;
    const struct catalog *const catalog = &domain->region->catalog;

    if (!domain_lock(domain))
        return false;

    const uint32_t generation = catalog->generation;
    struct settings options = catalog->options;
    struct match_list *const list =
        match_list_new(process.rules, &process.classes,
                       domain->is_shared ? &domain->region->matches : NULL, catalog->reloads != 0);

    domain_unlock(domain);
    if (list == NULL)
        return false;
    /* A job that has named its class loses little by this. */
    if (!trust_vet(domain, process.domain_path, list, &options) &&
        !process.job.levels[0].terms.is_class_named)
        WARN_ONCE("another user may have written the domain's rules, so those that test a path, a "
                  "descriptor or a variable are skipped; give this process the rules, or reload "
                  "them as root");
    for (size_t key = 0; key < OPTION_KEYS; key++)
        process.options[key] =
            (settings_has(&process.rules->options, (unsigned)key) ? &process.rules->options
                                                                  : &options)
                ->value[key];
    if (make_room_for(list)) {
        needs_paths = log_wants(LOG_DEBUG) || tests_paths(list);
        current_list = list;
    } else {
        os_unmap(list, list->size);
    }
    process.followed_generation = generation;
    return true;
}

bool plan_needs_paths(void)
{
    return needs_paths;
}

void plan_note_rename(void)
{
    renames++;
}

static const char *thread_name(void)
{
    static THREAD_LOCAL char name[THREAD_NAME_SIZE];
    static THREAD_LOCAL uint32_t renames_seen;
    const uint32_t current = renames;

    if (principal != NULL)
        return principal->thread_name;
    if (renames_seen != current) {
        os_syscall(SYS_prctl, PR_GET_NAME, (long)name);
        renames_seen = current;
    }
    return name;
}

static uint16_t intern(const struct candidates *candidates)
{
    uint32_t index = 0;

    for (; index < min_u64(plan_count, MAX_PLANS); index++) {
        if (plans[index].is_ready &&
            memcmp(&plans[index].candidates, candidates, sizeof *candidates) == 0)
            return (uint16_t)(CLASS_SLOTS + index);
    }
    if (index < MAX_PLANS)
        index = plan_count++;
    if (index >= MAX_PLANS) {
        WARN_ONCE("open files fit over %d combinations of match lines; for further "
                  "ones, lines with op, size, thread or title are skipped",
                  MAX_PLANS);
        return (uint16_t)candidates->otherwise;
    }
    plans[index].candidates = *candidates;
    plans[index].is_ready = true;
    return (uint16_t)(CLASS_SLOTS + index);
}

uint16_t plan_for_file(const struct file_facts *file)
{
    const struct match_list *const list = current_list;
    struct candidates candidates = {.list = list,
                                    .otherwise = process.classes.ids[process.rules->default_class]};
    bool is_per_call = false;

    for (size_t i = 0; i < list->count; i++) {
        const struct match_rule *const match = &list->matches[i];

        if (!match_fits(match, file, NULL))
            continue;
        if (!match->is_per_call) {
            candidates.otherwise = verdict_of(match);
            break;
        }
        candidates.matches[i / WORD_BITS] |= UINT64_C(1) << (i % WORD_BITS);
        is_per_call = true;
    }
    return is_per_call ? intern(&candidates) : (uint16_t)candidates.otherwise;
}

HOT uint16_t plan_class_for_call(uint16_t plan, enum operation operation, uint64_t size)
{
    const struct candidates *const candidates = &plans[plan - CLASS_SLOTS].candidates;
    const struct match_list *const list = candidates->list;
    /* Programs set their title by writing over their first argument, which is where this points. */
    const struct call_facts call = {operation, size, thread_name,
                                    principal != NULL ? principal->title : program_invocation_name};

    for (size_t word = 0; word * WORD_BITS < list->count; word++) {
        for (uint64_t bits = candidates->matches[word]; bits != 0; bits &= bits - 1) {
            const struct match_rule *const match =
                &list->matches[word * WORD_BITS + (size_t)__builtin_ctzll(bits)];

            if (match_fits(match, NULL, &call))
                return verdict_of(match);
        }
    }
    return (uint16_t)candidates->otherwise;
}

void plan_describe(const struct file_facts *file, struct text *text)
{
    const struct rules *const rules = process.rules;
    const struct match_list *const list = current_list;

    for (size_t i = 0; i < list->count; i++) {
        const struct match_rule *const match = &list->matches[i];

        if (!match_fits(match, file, NULL))
            continue;
        text_printf(text, "class %s (%s:%u)", match->class_name, match->origin.source,
                    match->origin.line);
        if (!match->is_per_call)
            return;
        text_add(text, " for calls that fit, else ");
    }
    text_printf(text, "class %s (no match line)", rules->classes[rules->default_class].name);
}
