/* The conditions of a `match` statement: reading them, and testing them. */
#ifndef RWSCHED_RULES_CONDITION_H
#define RWSCHED_RULES_CONDITION_H

#include "rules/lexer.h"

#include <stdbool.h>

/* NULL-ended, and indexed by enum condition_kind and enum operation. */
extern const char *const condition_names[];
extern const char *const operation_names[];

bool condition_parse(struct rules *rules, struct word word, struct origin origin,
                     struct condition *condition, struct rules_error *error);

/* What holds for as long as a descriptor is open. */
struct file_facts {
    const char *path; /* "" if unknown */
    int fd;
    bool is_direct;
    const char *program_names[2]; /* as it was invoked, and as the kernel knows it */
    char *const *environment;
};

struct call_facts {
    enum operation operation;
    uint64_t size;
    const char *(*thread_name)(void); /* asked for only if a rule needs it */
    const char *title;
};

/* Either may be NULL, which leaves the conditions on it untested. */
bool match_fits(const struct match_rule *match, const struct file_facts *file,
                const struct call_facts *call);

/* `*`, `?`, `[set]`, `[!set]` and `\`. Unlike fnmatch it takes no locale and no memory, so it is
 * safe in a signal handler, and its time is at most the product of the two lengths. */
bool glob_matches(const char *pattern, const char *text);

#endif
