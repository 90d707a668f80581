/* Counters as text. Nothing here allocates or depends on the locale. */
#ifndef RWSCHED_REPORT_REPORT_H
#define RWSCHED_REPORT_REPORT_H

#include "domain/catalog.h"
#include "domain/region.h"
#include "os/text.h"
#include "report/totals.h"

struct report_source {
    struct region *region;     /* for names and settings */
    struct counters *counters; /* the region's, or one member's own */
    uint64_t elapsed;
    const char *domain_name;     /* or NULL */
    const struct domain *domain; /* with a descriptor, to list its jobs; or NULL */
};

/* One class on one device. */
struct report_row {
    size_t class_id;
    size_t device;
    struct class_name class_name;
    struct figure device_name;
    struct summary summary;
    size_t position;
};

/* Steps through the pairs that have done something. Start with `position` 0. */
bool report_next_row(const struct report_source *source, struct report_row *row);

/* A running job that has limits of its own, or yields. */
struct report_job {
    pid_t pid;
    uint16_t class_id;
    struct settings settings;
    size_t position;
};

/* Steps through those. Start with `position` 0. */
bool report_next_job(const struct domain *domain, struct report_job *job);

struct figure report_device_name(const struct region *region, size_t device);

/* All that a class and those below it have done on a device. */
void report_sum(const struct report_source *source, size_t device, uint16_t ancestor,
                struct summary *summary);

/* The p99 that the class or its nearest ancestor asks for, or NO_TARGET. */
uint64_t report_target(struct region *region, size_t class_id);

/* Room enough for any of the formats. */
size_t report_size(const struct report_source *source);

/* One line, with its newline. */
void report_json(struct text *text, const struct report_source *source, uint64_t pid);
void report_table(struct text *text, const struct report_source *source);

#endif
