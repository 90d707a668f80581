/* A job: all the processes of one command, and what its user typed for them.
 *
 * Match lines that it did not bring itself never lift its I/O above the class that it named, nor
 * out of the limits that it gave. One that yields does so in every class. */
#ifndef RWSCHED_DOMAIN_JOB_H
#define RWSCHED_DOMAIN_JOB_H

#include "domain/catalog.h"
#include "os/text.h"
#include "rules/load.h"

/* `rwsched run` passes this on, so that all its processes are one job. */
#define JOB_VARIABLE "RWSCHED_JOB"

struct job_token {
    uint64_t key; /* 0 if there is none */
    uint32_t capped_keys;
};

/* The token holds only for the domain, class and limits that it was made for. */
void job_token_format(struct text *text, struct job_token token, const char *domain,
                      const struct rule_sources *sources);
struct job_token job_token_parse(const char *text, const char *domain,
                                 const struct rule_sources *sources);

struct job {
    uint16_t class_id;
    bool is_class_named;
    bool has_typed_limits;
    uint64_t cap_key; /* 0 unless the job yields, or has limits that its class lacks */
    struct limit_config cap;
    struct yield_config yield;
    _Atomic uint16_t caps[CLASS_SLOTS]; /* as last found */
};

void job_init(struct job *job, const struct rules *rules, const struct class_map *classes);

static inline bool job_has_bounds(const struct job *job)
{
    return job->is_class_named || job->has_typed_limits || job->cap_key != 0;
}

struct placement {
    uint16_t class_id;
    uint16_t node; /* the class, or a cap in it */
};

/* Where I/O goes that was given a class, by a foreign match line or otherwise. */
struct placement job_place(struct job *job, struct domain *domain, uint16_t class_id,
                           bool is_foreign);

#endif
