/* Gathering rules from a file and from the variables that add to it. */
#ifndef RWSCHED_RULES_LOAD_H
#define RWSCHED_RULES_LOAD_H

#include "rules/rules.h"

/* Any may be NULL. The strings need not outlive the rules. */
struct rule_sources {
    const char *file;
    bool file_is_optional;
    bool file_may_be_unreadable; /* after a change of user; its rules are in the domain */
    const char *text;
    const char *default_class;
    const char *limits;
    const char *yield;
};

/* NULL if the variable is unset or empty, or the program is privileged. */
const char *rules_getenv(const char *name);

struct rule_sources rule_sources_from_environment(void);

/* Adds all the sources to new rules. After a failure, those are fit only to be freed. */
bool rules_load(struct rules *rules, const struct rule_sources *sources, struct rules_error *error);

/* Converts UTF-16 to UTF-8, and leaves other text as it is. The caller frees the result. */
char *encoding_decode(const char *bytes, size_t length, const char *source,
                      struct rules_error *error);

#endif
