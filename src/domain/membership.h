/* From the sources of rules to a scheduler that follows them: a domain's, or one's own. */
#ifndef RWSCHED_DOMAIN_MEMBERSHIP_H
#define RWSCHED_DOMAIN_MEMBERSHIP_H

#include "domain/apply.h"
#include "domain/job.h"

struct membership {
    struct domain domain;
    struct rules *rules;
    struct class_map classes;
    char path[PATH_MAX]; /* of a shared domain */
};

struct domain_choice {
    const char *name; /* NULL for a scheduler of one's own */
    const char *group;
    /* If set, a private domain may be made, and this gets its descriptor, locked. */
    int *creator_fd;
    struct job_token job;
    bool is_first_of_job; /* this is `rwsched run` itself */
};

/* Returns false only for bad rules or lack of memory. A domain that cannot be joined gives a
 * warning, and a scheduler of one's own. */
bool membership_begin(struct membership *membership, const struct rule_sources *sources,
                      struct domain_choice choice, struct rules_error *error);
void membership_end(struct membership *membership);

#endif
