#include "report/totals.h"

/* Returns how many it added. */
static uint64_t add_times(struct time_summary *times, const struct histogram *histogram)
{
    uint64_t count = 0;

    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        const uint64_t in_bucket = histogram->buckets[i];

        times->buckets[i] += in_bucket;
        count += in_bucket;
    }
    times->count += count;
    times->total += histogram->total;
    times->longest = max_u64(times->longest, histogram->longest);
    return count;
}

void summary_add(struct summary *summary, const struct pair_counters *pair)
{
    if (pair == NULL)
        return;
    add_times(&summary->targeted, &pair->targeted);
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        const struct direction_counters *const counters = &pair->directions[dir];
        struct direction_summary *const direction = &summary->directions[dir];
        const uint64_t waited = add_times(&direction->queue, &counters->queue);
        const uint64_t ops = add_times(&direction->disk, &counters->disk);

        direction->queue.buckets[0] += subtract_or_zero(ops, waited);
        direction->queue.count += subtract_or_zero(ops, waited);
        direction->ops += ops;
        direction->parts += ops + counters->extra_parts;
        direction->bytes += counters->bytes;
    }
    for (size_t kind = 0; kind < TALLY_KINDS; kind++) {
        summary->tallies[kind].ops += pair->tallies[kind].ops;
        summary->tallies[kind].bytes += pair->tallies[kind].bytes;
    }
}

void summary_of_all(struct summary *summary, const struct counters *counters)
{
    *summary = (struct summary){0};
    for (size_t i = 0; i < min_u64(counters->pairs_used, MAX_COUNTED_PAIRS); i++)
        summary_add(summary, &counters->pairs[i]);
}

bool summary_is_empty(const struct summary *summary)
{
    return (summary->directions[DIR_READ].bytes | summary->directions[DIR_WRITE].bytes) == 0 &&
           (summary->directions[DIR_READ].ops | summary->directions[DIR_WRITE].ops |
            summary->tallies[TALLY_FLUSH].ops | summary->tallies[TALLY_DISCARD].ops |
            summary->tallies[TALLY_INDIRECT].ops) == 0;
}

struct total summary_synchronous(const struct summary *summary)
{
    const struct direction_summary *const reads = &summary->directions[DIR_READ];
    const struct direction_summary *const writes = &summary->directions[DIR_WRITE];
    const struct total async = summary->tallies[TALLY_ASYNC];

    return (struct total){
        .ops = reads->ops + subtract_or_zero(writes->ops, async.ops) +
               summary->tallies[TALLY_FLUSH].ops,
        .bytes = reads->bytes + subtract_or_zero(writes->bytes, async.bytes),
    };
}

uint64_t summary_percentile(const struct time_summary *times, unsigned percent)
{
    const uint64_t rank = divide_up(times->count * percent, 100);
    uint64_t seen = times->buckets[0];

    for (size_t i = 1; seen < rank && i < HISTOGRAM_BUCKETS; i++) {
        seen += times->buckets[i];
        if (seen >= rank)
            return min_u64((histogram_bucket_start(i) + histogram_bucket_start(i + 1)) / 2,
                           times->longest);
    }
    return 0;
}
