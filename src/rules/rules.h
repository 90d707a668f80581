/* Rules as understood: what the text of a rules file says, before any of it is applied. */
#ifndef RWSCHED_RULES_RULES_H
#define RWSCHED_RULES_RULES_H

#include "core/setup.h"

#define HASH_NONFATAL_OOM 1
#include <limits.h>
#include <uthash.h>

#define MAX_RULES_FILE MIB

enum {
    MAX_MATCHES = 1024,
    MAX_DISKS = 256,
};

/* Where a statement stands. `line` is 0 in a variable that holds no lines. */
struct origin {
    const char *source;
    unsigned line;
};

/* One line for the user: where, the cause and the likely fix. */
struct rules_error {
    char message[800];
};

/* Each rule records which keys were written, as bits, since it overrides only those. */
enum device_key {
    DEVICE_READ_IOPS,
    DEVICE_WRITE_IOPS,
    DEVICE_READ_BANDWIDTH,
    DEVICE_WRITE_BANDWIDTH,
    DEVICE_RATE_FACTOR,
    DEVICE_LATENCY_GOAL,
    DEVICE_MAX_INFLIGHT,
    DEVICE_MAX_REQUEST,
    DEVICE_COST,
    DEVICE_DUPLEX,
    DEVICE_RELEASE,
    DEVICE_GROUPS,
    DEVICE_KEYS,
};

/* The first keys are those of enum limit_kind. */
enum class_key {
    CLASS_BURST = LIMIT_KINDS,
    CLASS_SHARES,
    CLASS_CACHED,
    CLASS_WRITEBACK,
    CLASS_YIELD,
    CLASS_YIELD_LATENCY,
    CLASS_YIELD_MIN,
    CLASS_P99,
    CLASS_PAGE_CACHE,
    CLASS_KEYS,
};

enum {
    LIMIT_KEYS = (1 << (CLASS_BURST + 1)) - 1,
    YIELD_KEYS =
        1 << CLASS_YIELD | 1 << CLASS_YIELD_LATENCY | 1 << CLASS_YIELD_MIN | 1 << CLASS_PAGE_CACHE,
};

enum page_cache_policy {
    PAGE_CACHE_DROP,
    PAGE_CACHE_KEEP,
};

enum cached_policy {
    CACHED_FREE,
    CACHED_CHARGE,
};

enum writeback_policy {
    WRITEBACK_PACED,
    WRITEBACK_KERNEL,
};

enum option_key {
    OPTION_AIO,
    OPTION_URING,
    OPTION_AIO_CANCEL,
    OPTION_KEYS,
};

enum aio_policy {
    AIO_SCHEDULE,
    AIO_BYPASS,
};

enum cancel_policy {
    CANCEL_AS_KERNEL,
    CANCEL_HELD,
};

enum uring_policy {
    URING_SCHEDULE,
    URING_WARN,
    URING_IGNORE,
    URING_DENY,
};

struct settings {
    uint64_t value[16];
    uint32_t given;
};

struct device_rule {
    const char *where; /* as written: a comma list, or "*" */
    struct settings settings;
    struct origin origin;
};

struct class_rule {
    const char *name;
    uint16_t parent;
    struct settings settings;
    struct origin origins[CLASS_KEYS];
    bool is_from_domain; /* known only because the domain has it */
    UT_hash_handle hh;
};

struct device_limit_rule {
    const char *where;
    uint16_t class_id;
    struct settings settings;
    struct origin origin;
};

enum operation {
    OP_READ,
    OP_WRITE,
    OP_SYNC,
    OPERATIONS,
};

enum condition_kind {
    IF_PATH,
    IF_FD,
    IF_DIRECT,
    IF_PROCESS,
    IF_ENV,
    /* Those from here on can differ between two calls on one descriptor. */
    IF_OP,
    IF_SIZE,
    IF_THREAD,
    IF_TITLE,
    CONDITION_KINDS,
};

struct condition {
    enum condition_kind kind;
    const char *text;     /* the value as written */
    const char *resolved; /* a path's glob with its symbolic links followed; "" if it has none */
    uint64_t least;       /* a range; for `op` a bit for each operation; for `direct` 0 or 1 */
    uint64_t most;
    uint64_t text_hash;
};

struct match_rule {
    struct condition *conditions;
    size_t condition_count;
    const char *class_name;
    uint16_t class_id;
    bool is_per_call;
    bool is_foreign; /* the command did not bring it: it is the default file's, or the domain's */
    struct origin origin;
};

/* A path as written in a glob, or "", and the same with its links followed. */
struct real_start {
    char literal[PATH_MAX];
    char real[PATH_MAX];
};

struct rules {
    size_t device_count;
    size_t class_count;
    size_t device_limit_count;
    size_t match_count;
    uint16_t default_class;
    bool is_default_class_named;
    uint32_t typed_keys;     /* of the default class: a bit for each that came from RWSCHED_LIMIT */
    struct settings untyped; /* what the rest of the rules give that class */
    bool is_repeat;          /* `rwsched run` has read the same rules, and given the warnings */
    bool is_inner; /* they are a job's inside another, whose limits are expected to differ */
    uint64_t job;  /* what tells one command from another, or 0 */
    struct settings options;
    struct settings job_yield; /* class keys, from RWSCHED_YIELD */
    struct class_rule *classes_by_name;
    struct allocation *allocations;
    struct class_rule classes[CLASS_SLOTS];
    struct device_rule devices[MAX_DEVICES + 1]; /* and one for "*" */
    struct match_rule matches[MAX_MATCHES];
    struct device_limit_rule device_limits[MAX_DEVICE_LIMITS];
    struct real_start last_start;
};

const char *builtin_class_name(size_t class_id);

/* Rules with only the built-in classes, or NULL if memory is short. */
struct rules *rules_new(void);
void rules_free(struct rules *rules);

/* Zeroed memory that lives as long as the rules, or NULL. */
void *rules_allocate(struct rules *rules, size_t size);
char *rules_copy(struct rules *rules, const char *text, size_t length);

/* NULL if there is no such class. */
struct class_rule *rules_find_class(const struct rules *rules, const char *name);

bool rules_check_class_name(const char *name, struct origin origin, struct rules_error *error);

/* Finds the class or adds it, with its parents. NULL on error. */
struct class_rule *rules_define_class(struct rules *rules, const char *name, struct origin origin,
                                      struct rules_error *error);

/* Whether `wanted` gives a key that `actual` lacks or has otherwise, apart from those `ignored`. */
bool settings_conflict(const struct settings *wanted, const struct settings *actual,
                       uint32_t ignored);

/* Of all but the match lines. It is 0 if no key is given. */
uint64_t rules_hash_settings(const struct rules *rules);

static inline uint16_t rules_class_id(const struct rules *rules, const struct class_rule *rule)
{
    return (uint16_t)(rule - rules->classes);
}

static inline bool settings_has(const struct settings *settings, unsigned key)
{
    return (settings->given & (1U << key)) != 0;
}

static inline void settings_put(struct settings *settings, unsigned key, uint64_t value)
{
    settings->value[key] = value;
    settings->given |= 1U << key;
}

void settings_override(struct settings *settings, const struct settings *newer);
struct device_config settings_device_config(const struct settings *settings);
struct limit_config settings_limit_config(const struct settings *settings,
                                          struct limit_config base);
struct yield_config settings_yield_config(const struct settings *settings,
                                          struct yield_config base);

/* A line on standard error, in the form of an error. */
__attribute__((format(printf, 2, 3))) void rules_warn(struct origin origin, const char *format,
                                                      ...);

/* Fills in the error, and returns false for the caller to pass on. */
__attribute__((format(printf, 3, 4))) bool
rules_fail(struct rules_error *error, struct origin origin, const char *format, ...);
bool rules_fail_memory(struct rules_error *error, struct origin origin);

#endif
