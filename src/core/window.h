/* Sizes the in-flight window.
 *
 * By Little's law a disk needs (rate it delivers) x (latency with nothing queued) in flight to stay
 * busy. The window is that product with some headroom, and never less than the latency goal. A far
 * disk widens it. A slow one does not: its latency rises only as much as its rate falls.
 *
 * Latency under load includes our own queue, and would feed on itself. So while the window is what
 * holds requests back, the disk is now and then left to drain, and one request is timed alone. */
#ifndef RWSCHED_CORE_WINDOW_H
#define RWSCHED_CORE_WINDOW_H

#include "core/bucket.h"

enum probe_phase {
    PROBE_OFF,
    PROBE_DRAINING,
    PROBE_FLYING,
};

struct window_tuner {
    uint64_t goal;        /* tokens */
    uint64_t unloaded[3]; /* the latest probes; the least is believed */
    uint64_t rates[4];    /* the latest periods, as rate factors; the greatest is believed */
    uint64_t period_began;
    uint64_t completed_before; /* the ceil rover, less the window, when the period began */
    uint64_t next_probe_at;
    uint64_t probe_gives_up_at;
    uint32_t probes;
    uint32_t periods;
    enum probe_phase phase;
};

/* Call when there are tokens and work, but the window is full. */
void window_note_full(struct window_tuner *tuner, struct bucket *bucket, uint64_t now);

/* Whether a probe wants the disk left alone, until probe_gives_up_at at the latest. */
bool window_probe_holds(struct window_tuner *tuner, struct in_flight in_flight, uint64_t now);

/* Call when a request is sent in its turn. Returns whether it is the probe. */
bool window_claim_probe(struct window_tuner *tuner, uint64_t now);

void window_probe_done(struct window_tuner *tuner, uint64_t latency, uint64_t now);

/* The disk was not idle after all. */
void window_probe_spoilt(struct window_tuner *tuner, uint64_t now);

#endif
