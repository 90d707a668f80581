/* From the sources of rules to a scheduler that follows them: a domain's, or one's own. */
#ifndef RWSCHED_JOB_MEMBERSHIP_H
#define RWSCHED_JOB_MEMBERSHIP_H

#include "domain/apply.h"
#include "domain/job.h"
#include "domain/shared.h"
#include "rules/rules.h"

#include <sys/types.h>

struct membership {
    struct domain domain;
    struct rules *rules;
    struct class_map classes;
    struct job job;
    struct ledger *ledger; /* or NULL */
    char path[PATH_MAX];   /* of a shared domain; empty if it has no name */
};

struct domain_choice {
    const char *name; /* NULL for a scheduler of one's own */
    const char *group;
    struct job_token token; /* of the job that this process is in */
    uint64_t new_job;       /* for `rwsched run`, the key of the one that it starts; else 0 */
};

/* Returns false only for bad rules or lack of memory. A domain that cannot be joined gives a
 * warning, and a scheduler of one's own. Follow it with shared_settle. */
bool membership_begin(struct membership *membership, const struct rule_sources *sources,
                      struct domain_choice choice, struct rules_error *error);
void membership_end(struct membership *membership);

/* Removes a domain's file, and those that go with it. Returns 0 or -errno. */
long membership_remove_domain(const char *path);

/* For the process that has just made a domain. Warns if it replaces one that had other rules. */
void marker_note_creation(const char *name, const char *path, const struct rules *rules);

/* The domain's rules are no longer those that it was made with. */
void marker_note_change(const char *path);

void marker_remove(const char *path);

#endif
