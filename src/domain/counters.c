#include "domain/counters.h"

#include <string.h>

enum {
    TICK_SHIFT = 8,
    STEP_BITS = 3,
    STEPS = 1 << STEP_BITS,
};

static inline void add(_Atomic uint64_t *counter, uint64_t amount)
{
    atomic_fetch_add_explicit(counter, amount, memory_order_relaxed);
}

static size_t bucket_of(uint64_t time)
{
    const uint64_t ticks = time >> TICK_SHIFT;

    if (ticks < STEPS)
        return ticks;

    const size_t shift = (size_t)(63 - __builtin_clzll(ticks) - STEP_BITS);

    return min_u64(shift * STEPS + (ticks >> shift), HISTOGRAM_BUCKETS - 1);
}

uint64_t histogram_bucket_start(size_t bucket)
{
    if (bucket < STEPS)
        return bucket << TICK_SHIFT;
    return (STEPS + bucket % STEPS) << (bucket / STEPS - 1 + TICK_SHIFT);
}

static inline void histogram_add(struct histogram *histogram, uint64_t time)
{
    uint64_t longest = atomic_load_explicit(&histogram->longest, memory_order_relaxed);

    add(&histogram->buckets[bucket_of(time)], 1);
    add(&histogram->total, time);
    while (time > longest && !atomic_compare_exchange_weak(&histogram->longest, &longest, time)) {
    }
}

struct pair_counters *counters_find(struct counters *counters, size_t device, size_t class_id)
{
    const size_t number = counters->pair_of[device % MAX_DEVICES][class_id % CLASS_SLOTS];

    return number != 0 && number <= MAX_COUNTED_PAIRS ? &counters->pairs[number - 1] : NULL;
}

struct pair_counters *counters_for(struct counters *counters, size_t device, size_t class_id)
{
    _Atomic uint16_t *const number =
        &counters->pair_of[device % MAX_DEVICES][class_id % CLASS_SLOTS];
    uint16_t unset = 0;

    /* Of two threads that race here, one wastes its slot. */
    if (*number == 0 && counters->pairs_used < MAX_COUNTED_PAIRS)
        atomic_compare_exchange_strong(number, &unset, (uint16_t)++counters->pairs_used);
    return counters_find(counters, device, class_id);
}

HOT void counters_record(struct pair_counters *pair, enum direction dir,
                         const struct outcome *outcome)
{
    if (pair == NULL)
        return;

    struct direction_counters *const counters = &pair->directions[dir];

    add(&counters->bytes, outcome->bytes);
    histogram_add(&counters->disk, outcome->disk_time);
    if (outcome->queue_time != 0)
        histogram_add(&counters->queue, outcome->queue_time);
    if (outcome->parts > 1)
        add(&counters->extra_parts, outcome->parts - 1);
}

void counters_add_disk_bytes(struct pair_counters *pair, enum direction dir, uint64_t bytes)
{
    if (pair != NULL && bytes != 0)
        add(&pair->directions[dir].disk_bytes, bytes);
}

void counters_add_wait(struct pair_counters *pair, enum direction dir, uint64_t queue_time)
{
    if (pair != NULL)
        histogram_add(&pair->directions[dir].queue, queue_time);
}

void counters_time_for_target(struct pair_counters *pair, uint64_t latency)
{
    if (pair != NULL)
        histogram_add(&pair->targeted, latency);
}

HOT void counters_tally(struct pair_counters *pair, enum tally_kind kind, uint64_t bytes)
{
    if (pair != NULL) {
        add(&pair->tallies[kind].ops, 1);
        add(&pair->tallies[kind].bytes, bytes);
    }
}

void counters_copy(struct counters *copy, const struct counters *now)
{
    const size_t pairs = min_u64(now->pairs_used, MAX_COUNTED_PAIRS);

    memcpy(copy, now, offsetof(struct counters, pairs) + pairs * sizeof now->pairs[0]);
}

typedef void combination(_Atomic uint64_t *one, _Atomic uint64_t *other, bool is_longest);

static void combine_histograms(struct histogram *one, struct histogram *other, combination *combine)
{
    combine(&one->total, &other->total, false);
    combine(&one->longest, &other->longest, true);
    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++)
        combine(&one->buckets[i], &other->buckets[i], false);
}

static void combine_pairs(struct pair_counters *one, struct pair_counters *other,
                          combination *combine)
{
    combine_histograms(&one->targeted, &other->targeted, combine);
    for (size_t kind = 0; kind < TALLY_KINDS; kind++) {
        combine(&one->tallies[kind].ops, &other->tallies[kind].ops, false);
        combine(&one->tallies[kind].bytes, &other->tallies[kind].bytes, false);
    }
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        struct direction_counters *const first = &one->directions[dir];
        struct direction_counters *const second = &other->directions[dir];

        combine(&first->bytes, &second->bytes, false);
        combine(&first->disk_bytes, &second->disk_bytes, false);
        combine(&first->extra_parts, &second->extra_parts, false);
        combine_histograms(&first->disk, &second->disk, combine);
        combine_histograms(&first->queue, &second->queue, combine);
    }
}

static void subtract(_Atomic uint64_t *counter, _Atomic uint64_t *before, bool is_longest)
{
    *counter = subtract_or_zero(*counter, is_longest ? 0 : *before);
}

void counters_since(struct counters *change, const struct counters *now, struct counters *before)
{
    counters_copy(change, now);
    for (size_t i = 0; i < min_u64(before->pairs_used, MAX_COUNTED_PAIRS); i++)
        combine_pairs(&change->pairs[i], &before->pairs[i], subtract);
}

static void move(_Atomic uint64_t *from, _Atomic uint64_t *to, bool is_longest)
{
    add(to, subtract_or_zero(atomic_exchange(from, 0), is_longest ? *to : 0));
}

void counters_move_device(struct counters *counters, size_t device, int heir)
{
    for (size_t id = 0; id < CLASS_SLOTS; id++) {
        struct pair_counters *const from = counters_find(counters, device, id);
        struct pair_counters *const to =
            from != NULL && heir >= 0 ? counters_for(counters, (size_t)heir, id) : NULL;

        if (to != NULL)
            combine_pairs(from, to, move);
        else if (from != NULL)
            memset(from, 0, sizeof *from);
    }
}

void counters_clear(struct counters *counters)
{
    memset(counters->pairs, 0,
           min_u64(counters->pairs_used, MAX_COUNTED_PAIRS) * sizeof counters->pairs[0]);
}
