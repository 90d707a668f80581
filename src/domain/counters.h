/* What each class has done on each device. Recording takes no lock. */
#ifndef RWSCHED_DOMAIN_COUNTERS_H
#define RWSCHED_DOMAIN_COUNTERS_H

#include "core/units.h"

#include <stdatomic.h>

enum {
    /* Eight buckets to each doubling, from 0.25 us to 69 s: a percentile is within 7%. */
    HISTOGRAM_BUCKETS = 208,
    MAX_COUNTED_PAIRS = 512,
};

struct histogram {
    _Atomic uint64_t total;
    _Atomic uint64_t longest;
    _Atomic uint64_t buckets[HISTOGRAM_BUCKETS];
};

/* The number of calls is the sum of `disk`. Calls that did not wait are left out of `queue`. */
struct direction_counters {
    _Atomic uint64_t bytes;
    _Atomic uint64_t disk_bytes; /* that reach the disk, by calls or not */
    _Atomic uint64_t extra_parts;
    struct histogram disk;
    struct histogram queue;
};

enum tally_kind {
    TALLY_ASYNC, /* writes that the page cache took; all else is synchronous, as blkio counts */
    TALLY_AIO,
    TALLY_FLUSH,
    TALLY_DISCARD,
    TALLY_INDIRECT, /* metadata, prefetching and page faults */
    TALLY_KINDS,
};

struct tally {
    _Atomic uint64_t ops;
    _Atomic uint64_t bytes;
};

struct pair_counters {
    struct tally tallies[TALLY_KINDS];
    struct direction_counters directions[DIRECTIONS];
    struct histogram targeted; /* the whole time of the calls that count for a p99 target */
};

struct counters {
    _Atomic uint32_t pairs_used;
    _Atomic uint16_t pair_of[MAX_DEVICES][CLASS_SLOTS]; /* index + 1 */
    struct pair_counters pairs[MAX_COUNTED_PAIRS];
};

struct outcome {
    uint64_t bytes;
    uint64_t parts;
    uint64_t queue_time;
    uint64_t disk_time;
};

/* NULL if the pair has done nothing yet. */
struct pair_counters *counters_find(struct counters *counters, size_t device, size_t class_id);

/* NULL once MAX_COUNTED_PAIRS others are counted. */
struct pair_counters *counters_for(struct counters *counters, size_t device, size_t class_id);

/* Where a call is counted: in the domain, and in its process if that reports apart. Either may be
 * NULL. */
struct pairs {
    struct pair_counters *everyones;
    struct pair_counters *own;
};

void counters_record(struct pairs pairs, enum direction dir, const struct outcome *outcome);
void counters_add_disk_bytes(struct pairs pairs, enum direction dir, uint64_t bytes);
void counters_add_progress(struct pairs pairs, enum direction dir, uint64_t bytes);
void counters_add_wait(struct pairs pairs, enum direction dir, uint64_t queue_time);
void counters_time_for_target(struct pairs pairs, uint64_t latency);
void counters_tally(struct pairs pairs, enum tally_kind kind, uint64_t bytes);

/* Sets `change` to what has been counted since `before` was copied from `now`. The longest times
 * stay those of the whole run. */
void counters_copy(struct counters *copy, const struct counters *now);
void counters_since(struct counters *change, const struct counters *now, struct counters *before);

/* Empties a device's counters, into those of `heir` unless that is negative. */
void counters_move_device(struct counters *counters, size_t device, int heir);

/* Only while no other thread records. */
void counters_clear(struct counters *counters);

/* The least time that falls in a bucket. */
uint64_t histogram_bucket_start(size_t bucket);

#endif
