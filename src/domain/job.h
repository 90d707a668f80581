/* A job: all the processes of one command, and what its user typed for them.
 *
 * Match lines that it did not bring itself never lift its I/O above the class that it named, nor
 * out of the limits that it gave. One that yields does so in every class. A job that is started
 * inside another has its own terms, and that one's too. */
#ifndef RWSCHED_DOMAIN_JOB_H
#define RWSCHED_DOMAIN_JOB_H

#include "domain/catalog.h"
#include "domain/region.h"
#include "rules/load.h"

/* `rwsched run` passes this on, so that all its processes are one job. */
#define JOB_VARIABLE "RWSCHED_JOB"

struct job_token {
    uint64_t key;      /* 0 if there is none */
    uint64_t identity; /* of the domain's file */
    pid_t monitor;     /* which has that file open; or 0 */
    bool is_outer;     /* the process has been given another class or other limits since */
};

void job_token_format(struct text *text, struct job_token token,
                      const struct rule_sources *sources);
struct job_token job_token_parse(const char *text, const struct rule_sources *sources);

struct job_level {
    uint64_t job;
    struct job_terms terms;
    _Atomic uint16_t caps[CLASS_SLOTS]; /* as last found */
};

struct job {
    bool has_caps;
    bool has_bounds; /* against foreign match lines */
    size_t depth;
    struct job_level levels[CAP_LEVELS]; /* its own first, and then the outer jobs' that matter */
};

/* Finds the job's ledger, or makes it. Returns NULL if it needs none. */
struct ledger *job_init(struct job *job, struct domain *domain, const struct rules *rules,
                        const struct class_map *classes, uint64_t outer);

/* Under the lock. These keys of a class have been changed live. */
void job_follow_class(struct region *region, uint16_t class_id, uint32_t keys);

/* For all its processes, from now on. Its limits stay. */
void job_stop_yielding(struct domain *domain, struct ledger *ledger);

struct placement {
    uint16_t class_id;
    uint16_t node; /* the class, or a cap in it */
};

/* Where I/O goes that was given a class, by a foreign match line or otherwise. */
struct placement job_place(struct job *job, struct domain *domain, uint16_t class_id,
                           bool is_foreign);

#endif
