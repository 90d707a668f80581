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

#define FOR_EACH_PAIR(pair, pairs)                                                                 \
    for (struct pair_counters *pair = (pairs).everyones != NULL ? (pairs).everyones : (pairs).own; \
         pair != NULL; pair = pair != (pairs).own ? (pairs).own : NULL)

HOT void counters_record(struct pairs pairs, enum direction dir, const struct outcome *outcome)
{
    FOR_EACH_PAIR (pair, pairs) {
        struct direction_counters *const counters = &pair->directions[dir];

        add(&counters->bytes, outcome->bytes);
        histogram_add(&counters->disk, outcome->disk_time);
        if (outcome->queue_time != 0)
            histogram_add(&counters->queue, outcome->queue_time);
        if (outcome->parts > 1)
            add(&counters->extra_parts, outcome->parts - 1);
    }
}

void counters_add_disk_bytes(struct pairs pairs, enum direction dir, uint64_t bytes)
{
    FOR_EACH_PAIR (pair, pairs)
        add(&pair->directions[dir].disk_bytes, bytes);
}

void counters_add_progress(struct pairs pairs, enum direction dir, uint64_t bytes)
{
    FOR_EACH_PAIR (pair, pairs) {
        add(&pair->directions[dir].bytes, bytes);
        add(&pair->tallies[TALLY_ASYNC].bytes, dir == DIR_WRITE ? bytes : 0);
    }
}

void counters_add_wait(struct pairs pairs, enum direction dir, uint64_t queue_time)
{
    FOR_EACH_PAIR (pair, pairs)
        histogram_add(&pair->directions[dir].queue, queue_time);
}

void counters_time_for_target(struct pairs pairs, uint64_t latency)
{
    FOR_EACH_PAIR (pair, pairs)
        histogram_add(&pair->targeted, latency);
}

HOT void counters_tally(struct pairs pairs, enum tally_kind kind, uint64_t bytes)
{
    FOR_EACH_PAIR (pair, pairs) {
        add(&pair->tallies[kind].ops, 1);
        add(&pair->tallies[kind].bytes, bytes);
    }
}

void counters_copy(struct counters *copy, const struct counters *now)
{
    const size_t pairs = min_u64(now->pairs_used, MAX_COUNTED_PAIRS);

    memcpy(copy, now, offsetof(struct counters, pairs) + pairs * sizeof now->pairs[0]);
}

/* A pair is nothing but such words. */
#define WORDS(pair) ((_Atomic uint64_t *)(pair))

enum {
    WORDS_PER_PAIR = sizeof(struct pair_counters) / sizeof(uint64_t),
};

/* All words are sums, but these. */
static bool is_longest(struct pair_counters *pair, size_t word)
{
    const _Atomic uint64_t *const at = &WORDS(pair)[word];
    bool is_found = at == &pair->targeted.longest;

    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        is_found |=
            at == &pair->directions[dir].disk.longest || at == &pair->directions[dir].queue.longest;
    return is_found;
}

void counters_since(struct counters *change, const struct counters *now, struct counters *before)
{
    counters_copy(change, now);
    for (size_t i = 0; i < min_u64(before->pairs_used, MAX_COUNTED_PAIRS); i++) {
        _Atomic uint64_t *const words = WORDS(&change->pairs[i]);

        for (size_t word = 0; word < WORDS_PER_PAIR; word++) {
            if (!is_longest(&change->pairs[i], word))
                words[word] = subtract_or_zero(words[word], WORDS(&before->pairs[i])[word]);
        }
    }
}

void counters_move_device(struct counters *counters, size_t device, int heir)
{
    for (size_t id = 0; id < CLASS_SLOTS; id++) {
        struct pair_counters *const from = counters_find(counters, device, id);
        struct pair_counters *const to =
            from != NULL && heir >= 0 ? counters_for(counters, (size_t)heir, id) : NULL;

        for (size_t word = 0; from != NULL && word < WORDS_PER_PAIR; word++) {
            const uint64_t moved = atomic_exchange(&WORDS(from)[word], 0);

            if (to != NULL)
                add(&WORDS(to)[word],
                    subtract_or_zero(moved, is_longest(to, word) ? WORDS(to)[word] : 0));
        }
    }
}

void counters_clear(struct counters *counters)
{
    memset(counters->pairs, 0,
           min_u64(counters->pairs_used, MAX_COUNTED_PAIRS) * sizeof counters->pairs[0]);
}
