/* A still copy of counters, summed over any set of classes and devices. */
#ifndef RWSCHED_REPORT_TOTALS_H
#define RWSCHED_REPORT_TOTALS_H

#include "domain/counters.h"

struct time_summary {
    uint64_t count;
    uint64_t total;
    uint64_t longest;
    uint64_t buckets[HISTOGRAM_BUCKETS];
};

struct direction_summary {
    uint64_t ops;
    uint64_t parts;
    uint64_t bytes;
    struct time_summary queue;
    struct time_summary disk;
};

struct total {
    uint64_t ops;
    uint64_t bytes;
};

struct summary {
    struct direction_summary directions[DIRECTIONS];
    struct total tallies[TALLY_KINDS];
    struct time_summary targeted;
};

/* `pair` may be NULL. */
void summary_add(struct summary *summary, const struct pair_counters *pair);

void summary_of_all(struct summary *summary, const struct counters *counters);

bool summary_is_empty(const struct summary *summary);

/* Reads, flushes, and writes that the program waited to see on the disk. */
struct total summary_synchronous(const struct summary *summary);

uint64_t summary_percentile(const struct time_summary *times, unsigned percent);

#endif
