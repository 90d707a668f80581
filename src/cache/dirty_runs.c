#include "cache/dirty_runs.h"

#include "core/cost.h"

enum {
    RUNS = 256,
    RUNS_PER_FILE = 64,
    /* The holder may be the code that a signal handler of this thread interrupted. */
    LOCK_TRIES = 2000,
};

struct run {
    struct range range; /* empty in a free slot */
    int fd;
    uint16_t generation;
    uint32_t touched;
};

static struct run runs[RUNS];
static struct run *only_run; /* the latest to be added to, if its file has no other */
static size_t span;
static uint32_t touches;
static _Atomic bool is_locked;

static bool lock(void)
{
    for (unsigned tries = 0; tries < LOCK_TRIES; tries++) {
        if (!is_locked && !atomic_exchange(&is_locked, true))
            return true;
    }
    return false;
}

static void unlock(void)
{
    while (span > 0 && range_length(runs[span - 1].range) == 0)
        span--;
    atomic_store_explicit(&is_locked, false, memory_order_release);
}

/* A run dies when its descriptor is closed, whether or not we saw it coming. */
static inline bool is_live(struct run *run)
{
    if (range_length(run->range) != 0 &&
        run->generation != fd_state_of(fd_find(run->fd)).generation)
        run->range = (struct range){0};
    return range_length(run->range) != 0;
}

struct survey {
    struct run *free_slot;
    struct run *oldest;
    size_t count;
};

/* Moves the file's runs that touch the range into it, and looks over the others. */
static struct survey absorb(int fd, struct range *range)
{
    struct survey survey = {.free_slot = span < RUNS ? &runs[span] : NULL};

    for (size_t i = span; i-- > 0;) {
        struct run *const run = &runs[i];

        if (is_live(run) && run->fd == fd && run->range.start <= range->end &&
            range->start <= run->range.end) {
            *range = (struct range){min_u64(range->start, run->range.start),
                                    max_u64(range->end, run->range.end)};
            run->range = (struct range){0};
        }
        if (range_length(run->range) == 0) {
            survey.free_slot = run;
        } else if (run->fd == fd) {
            survey.count++;
            if (survey.oldest == NULL || touches - run->touched > touches - survey.oldest->touched)
                survey.oldest = run;
        }
    }
    return survey;
}

/* What nearly every write to a log does. It needs no search. */
static bool extend(struct run *run, int fd, struct range range, uint64_t enough)
{
    if (run == NULL || run->fd != fd || run->range.end != range.start ||
        range.end - run->range.start >= enough || !is_live(run))
        return false;
    run->range.end = range.end;
    run->touched = ++touches;
    return true;
}

struct range dirty_runs_add(int fd, struct range range, uint64_t enough)
{
    struct range due = {0};

    if (enough < MIN_PART || !lock())
        return range;
    if (extend(only_run, fd, range, enough)) {
        unlock();
        return due;
    }

    const struct survey survey = absorb(fd, &range);
    struct run *slot = survey.free_slot;

    /* The end stays behind, or its last page would be written again with the next bytes. */
    if (range_length(range) >= enough) {
        const uint64_t aligned = range.start / MIN_PART * MIN_PART;

        due = (struct range){range.start, aligned + (range.end - aligned) / enough * enough};
        range.start = due.end;
    } else if (slot == NULL || survey.count >= RUNS_PER_FILE) {
        slot = survey.oldest;
        due = slot != NULL ? slot->range : range;
    }
    if (slot != NULL) {
        *slot = (struct run){range, fd, fd_state_of(fd_find(fd)).generation, ++touches};
        span = max_u64(span, (size_t)(slot - runs) + 1);
    } else {
        due.end = range.end;
    }
    only_run = survey.count == 0 ? slot : NULL;
    unlock();
    return due;
}

struct range dirty_runs_take(int fd)
{
    struct run *lowest = NULL;
    struct range range = {0};

    if (!lock())
        return range;
    for (size_t i = 0; i < span; i++) {
        if (runs[i].fd == fd && is_live(&runs[i]) &&
            (lowest == NULL || runs[i].range.start < lowest->range.start))
            lowest = &runs[i];
    }
    if (lowest != NULL) {
        range = lowest->range;
        lowest->range = (struct range){0};
    }
    unlock();
    return range;
}

void dirty_runs_after_fork(void)
{
    for (; span > 0; span--)
        runs[span - 1].range = (struct range){0};
    is_locked = false;
}
