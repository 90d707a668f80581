/* Other I/O is what the disk has done beyond our own requests. A neighbour that waits for each
 * request before the next never makes the queue deep, but loses as much time as we add. Our pauses
 * show how fast it would be, and we pause for as long as it takes to leave it 7/8 of that.
 *
 * Example: it makes 1000 reads a second alone, and 600 beside us. So it loses 40% while we run, and
 * we run for 31% of the time. */
#include "control/estimator_parts.h"

enum {
    BEARABLE_HARM = ONE / 8,
    /* The file system adds requests of its own to ours, and cuts some in two. */
    OWN_PER_EXTRA = 128,
    SIGHTINGS_FOR_COMPANY = 3,
    MOST_SIGHTINGS = 16,
};

uint64_t estimator_others_in_flight(const struct estimator *estimator)
{
    return scale(estimator->quiet.latency, ONE, max_u64(estimator->quiet.time, PERIOD));
}

void others_note_sighting(struct estimator *estimator, uint64_t now)
{
    if (now > estimator->sighted_at + MEMORY / 2)
        estimator->sightings = 0;
    /* A burst may be the file system's journal. */
    if (now < estimator->sighted_at + PERIOD)
        return;
    estimator->sighted_at = now;
    estimator->sightings = (uint32_t)min_u64(estimator->sightings + 1, MOST_SIGHTINGS);
    estimator->paused_at = estimator_has_company(estimator) ? estimator->paused_at : 0;
    if (estimator->sightings >= SIGHTINGS_FOR_COMPANY || estimator_has_company(estimator))
        estimator->company_until =
            max_u64(estimator->company_until, now + estimator->sightings * MEMORY / 4);
}

static void add_to(struct others *total, struct others more, uint64_t kept)
{
    *total = (struct others){scale(total->time, kept, ONE) + more.time,
                             total->ops % INT32_MAX * (int64_t)kept / (int64_t)ONE + more.ops,
                             scale(total->latency, kept, ONE) + more.latency};
}

/* Requests a second. Counts are kept times ONE, so that they can decay. */
static uint64_t rate_of(const struct others *other)
{
    return scale(other->ops > 0 ? (uint64_t)other->ops : 0, SECOND / ONE, other->time);
}

/* The part of their time that others lose while we run. They can lose no more than the delay that
 * we add to each of their requests; and if they make as many as when we pause, nobody is waiting
 * for one to make the next. */
static uint64_t harm_of(const struct estimator *estimator, uint64_t loaded)
{
    const uint64_t quiet = rate_of(&estimator->quiet);
    const uint64_t in_flight = estimator_others_in_flight(estimator);
    const uint64_t usual = scale(in_flight, SECOND / ONE, quiet);
    const uint64_t mean = estimator->loaded.latency / max_u64(estimator->loaded.time / PERIOD, 1);
    const uint64_t delay = max_u64(subtract_or_zero(mean, usual), estimator->flush_delay);
    const uint64_t waiters = min_u64(2 * in_flight, max_u64(in_flight, ONE));

    return min_u64(scale(loaded * ONE, delay, SECOND),
                   scale(waiters, subtract_or_zero(quiet, loaded), quiet));
}

void others_look_for(struct estimator *estimator, const struct period *period)
{
    const int64_t few = ENOUGH_REQUESTS * ONE;
    /* In company our requests are shorter and more, which must not hide a quiet neighbour. */
    const uint64_t extra =
        min_u64(estimator->own_ops % INT32_MAX * ONE / OWN_PER_EXTRA,
                estimator_has_company(estimator) ? scale(period->time, ONE, MEMORY / 4) : NEVER);
    const int64_t surplus = estimator->surplus % INT32_MAX + period->other.ops - (int64_t)extra;

    estimator->surplus = surplus > 0 ? 0 : surplus < -few ? -few : surplus;
    if (surplus <= 0 || estimator->latest.is_own)
        return;
    others_note_sighting(estimator, estimator->latest.at);
    /* A service may have begun while we were idle, so we are as wary as at the start. */
    if (period->time >= FIRST_LOOK && !estimator_has_company(estimator))
        estimator->company_until = estimator->latest.at + FIRST_LOOK;
}

void others_end_pause(struct estimator *estimator, const struct period *period)
{
    add_to(&estimator->quiet, period->other,
           scale(ONE, 4 * MEMORY, 4 * MEMORY + estimator->latest.at - estimator->paused_at));
    estimator->paused_at = estimator->latest.at;
}

/* Returns how long to pause, so that others keep their speed or can be measured again. A round trip
 * from behind a queue that has gone, as the job's own does after attaching, would rebuild it. */
uint64_t others_pause_owed(struct estimator *estimator, const struct period *period)
{
    const uint64_t busy = estimator_others_in_flight(estimator);
    const bool have_gone = busy >= 2 * ONE && period->other.ops <= 0;

    if (!have_gone &&
        (!estimator->spares_others || !estimator_has_company(estimator) || estimator->own_ops == 0))
        return 0;
    add_to(&estimator->loaded,
           (struct others){period->time, period->other.ops,
                           scale(estimator->latency, period->time, PERIOD)},
           scale(ONE, MEMORY / 2, MEMORY / 2 + period->time));

    const uint64_t loaded = rate_of(&estimator->loaded);

    /* Somebody who keeps the disk busy has had no pause yet, or has come or gone since the last. */
    if ((estimator->paused_at == 0 &&
         scale(loaded * ONE / 2, estimator->latency, SECOND) > BEARABLE_HARM) ||
        (loaded > 2 * (rate_of(&estimator->quiet) + SECOND / PERIOD) &&
         estimator->latest.at > estimator->paused_at + LONGEST_PERIOD) ||
        have_gone || scale(period->other.latency + period->time, ONE, period->time) < busy / 2) {
        estimator->quiet = (struct others){0};
        estimator->tolerance = 0;
        estimator->may_fall = true;
        estimator->probe_at = estimator->latest.at;
        return shortest_pause(estimator);
    }
    return scale(period->time, subtract_or_zero(harm_of(estimator, loaded), BEARABLE_HARM),
                 BEARABLE_HARM);
}
