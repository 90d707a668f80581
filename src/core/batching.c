#include "core/batching.h"

/* A timer is too coarse to feed a shorter batch. */
#define SHORTEST_SILENCE (200 * MICROSECOND)

/* Feeding goes in steps of this. KVM spins through a guest's sleeps of under 200 us, and that can
 * use up the machine's CPU quota and stop it for milliseconds. */
#define FEEDING_PERIOD (250 * MICROSECOND)

/* After this long with only small requests, which are never fed, the evidence fades. */
#define LONGEST_LULL (100 * MILLISECOND)

enum {
    WHOLE_WINDOW = 1024,
    /* The lead must outlast a late timer, a wake-up and a submission. */
    MOST_SAVING = WHOLE_WINDOW * 5 / 8,
    SAVING_STEP = WHOLE_WINDOW / 16,
    /* Bounds the queue that builds up if the disk slows. */
    MOST_IN_FLIGHT = WHOLE_WINDOW * 3 / 2,
    BATCHES_REMEMBERED = 8,
    EVIDENCE_TO_SUSPECT = 8,
    EVIDENCE_TO_PROVE = 12,
    MOST_EVIDENCE = 32,
    /* So two batches in three must be true. */
    EVIDENCE_AGAINST = 2,
};

bool batching_is_suspected(const struct batching *batching)
{
    return batching->evidence >= EVIDENCE_TO_SUSPECT;
}

bool batching_is_proven(const struct batching *batching)
{
    return batching->evidence >= EVIDENCE_TO_PROVE;
}

void batching_note_start(struct batching *batching, uint64_t now)
{
    batching->began = batching->silent_since = now;
}

/* The price follows the disk too slowly for this. */
static uint64_t time_for(const struct batching *batching, uint64_t tokens)
{
    return batching->work == 0 ? tokens / TOKENS_PER_NS
                               : (uint64_t)((uint128_t)tokens * batching->time / batching->work);
}

/* The time includes the disk's idle moment between batches. So feeding errs on the slow side, and
 * does not build a queue. */
static void learn_speed(struct batching *batching, const struct disk_batch *batch)
{
    /* One stall says little about the next batch. */
    const uint64_t time = min_u64(batch->silence, 2 * time_for(batching, batch->reported) + 1);

    batching->work += batch->reported - batching->work / BATCHES_REMEMBERED;
    batching->time += time - batching->time / BATCHES_REMEMBERED;
}

/* A batch of one window leaves the lead as it is. */
static void steer_lead(struct batching *batching, uint64_t reported, uint64_t window)
{
    const uint64_t gain = SAVING_STEP * min_u64(reported, 2 * window) / max_u64(window, 1);

    batching->saving =
        (uint32_t)min_u64(subtract_or_zero(batching->saving + gain, SAVING_STEP), MOST_SAVING);
}

static bool is_several(uint64_t tokens, const struct disk_batch *batch)
{
    return 2 * tokens >= 3 * batch->largest;
}

/* A true batch may leave some behind: they did not fit in the disk's queue, or were sent just as it
 * ran dry, or their threads are slow to tell us. Without a latecomer we need them all. */
static bool looks_true(const struct disk_batch *batch)
{
    const uint64_t least =
        batch->has_latecomer ? batch->in_flight / 2 : batch->in_flight - batch->largest / 2;

    return batch->silence >= SHORTEST_SILENCE && is_several(batch->reported, batch) &&
           batch->reported >= least;
}

static void doubt(struct batching *batching)
{
    batching->evidence = (uint8_t)subtract_or_zero(batching->evidence, EVIDENCE_AGAINST);
    if (!batching_is_proven(batching))
        batching->saving = 0;
}

static void judge(struct batching *batching, const struct disk_batch *batch,
                  struct batch_bounds bounds)
{
    const uint8_t evidence = batching->evidence;

    /* More than the virtqueue holds could not have come in one batch. */
    if (batch->reported == 0 || !is_several(batch->in_flight, batch) ||
        subtract_or_zero(batch->in_flight, batch->largest) > bounds.virtqueue)
        return;
    if (looks_true(batch)) {
        /* On many disks, what is sent together ends together. Only feeding can tell them apart. */
        if (evidence < (batch->has_latecomer ? MOST_EVIDENCE : EVIDENCE_TO_SUSPECT))
            batching->evidence = evidence + 1;
        learn_speed(batching, batch);
        if (evidence >= EVIDENCE_TO_PROVE)
            steer_lead(batching, batch->reported, bounds.window);
        else if (batching_is_proven(batching))
            batching->saving = MOST_SAVING;
    } else {
        doubt(batching);
    }
}

void batching_note_done(struct batching *batching, struct finished request,
                        struct batch_bounds bounds, uint64_t now)
{
    struct disk_batch *const batch = &batching->latest;

    batching->silent_since = now;
    /* It may have slipped through on its own, between two batches. */
    if (request.is_small) {
        if (now > batch->reported_at + LONGEST_LULL)
            doubt(batching);
        return;
    }
    if (request.sent_at >= batch->reported_at || now > batch->reported_at + batch->silence / 2) {
        judge(batching, batch, bounds);
        *batch = (struct disk_batch){
            .silence = subtract_or_zero(now, batching->began),
            .reported_at = now,
            .in_flight = request.cost + request.others_in_flight,
        };
        batching->began = now;
    }

    const uint64_t latency = subtract_or_zero(now, request.sent_at);

    batch->has_latecomer |= latency + batch->silence / 4 < batch->longest_latency;
    batch->longest_latency = max_u64(batch->longest_latency, latency);
    batch->reported += request.cost;
    batch->largest = max_u64(batch->largest, request.cost);
}

uint64_t batching_next_due(const struct batching *batching, uint64_t in_flight, bool is_awaited,
                           struct batch_bounds bounds, uint64_t now)
{
    const uint64_t window = bounds.window;

    /* No batch could be longer than it is without feeding. */
    if (window >= bounds.virtqueue)
        return in_flight < window ? now : NEVER;

    const uint64_t lead = window - window * min_u64(batching->saving, MOST_SAVING) / WHOLE_WINDOW;
    const uint64_t most = min_u64(window * MOST_IN_FLIGHT / WHOLE_WINDOW, bounds.virtqueue);

    if (in_flight < lead)
        return now;
    /* A longer silence is a stall, or began before we listened. */
    if (in_flight >= most || now > batching->silent_since + time_for(batching, most))
        return NEVER;

    const uint64_t steps =
        (time_for(batching, in_flight - lead) + FEEDING_PERIOD / 2) / FEEDING_PERIOD;
    const uint64_t due = batching->silent_since + steps * FEEDING_PERIOD;

    /* Until it is due there is an alarm even so: a thread that sleeps in the kernel for its own
     * completions would not hear that the wait is over. */
    return is_awaited && due <= now ? NEVER : due;
}
