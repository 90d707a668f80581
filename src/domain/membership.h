/* From the sources of rules to a scheduler that follows them: a domain's, or one's own. */
#ifndef RWSCHED_DOMAIN_MEMBERSHIP_H
#define RWSCHED_DOMAIN_MEMBERSHIP_H

#include "domain/apply.h"
#include "rules/load.h"

struct membership {
    struct domain domain;
    struct rules *rules;
    struct class_map classes;
};

struct domain_choice {
    const char *name; /* NULL for a scheduler of one's own */
    const char *group;
    int *
        creator_fd; /* if set, a private domain may be made, and this gets its descriptor, locked */
};

/* Returns false only for bad rules or lack of memory. A domain that cannot be joined gives a
 * warning, and a scheduler of one's own. */
bool membership_begin(struct membership *membership, const struct rule_sources *sources,
                      struct domain_choice choice, struct rules_error *error);
void membership_end(struct membership *membership);

#endif
