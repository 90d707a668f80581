/* A disk's headroom: how much more it can be given before others have to wait for it.
 *
 * The kernel counts the requests in flight, whoever sent them. By Little's law, a disk that
 * completes X requests a second with a latency of L has X x L in flight. So to hold the latency at
 * a target, we let a request go only while fewer than X x target are in flight: the depth. The
 * target is the round trip, which is the latency of one piece on an idle disk, plus half of the
 * goal. The goal is how long others may be made to wait, and a piece is sized to take the other
 * half.
 *
 * Example: a volume does 125 MiB/s, and adds 0.6 ms to each request. The goal is 1 ms, so a piece
 * is 64 KiB, the round trip is 1.1 ms and the target 1.6 ms. It completes 2000 pieces a second,
 * which makes the depth 3. A neighbour's read finds one piece being served and at most one waiting.
 * If the neighbour keeps 16 in flight, there is no room, and we send nothing.
 *
 * A disk that is not yet busy completes only what it is given, so while no queue shows in its
 * latency, the depth grows. Latency under load includes our own queue, so the round trip is
 * measured in probes: short spells at a depth of 1. Those begin at fixed times of the clock, and
 * everything else follows from the disk's counters, so jobs that share no memory still agree. */
#ifndef RWSCHED_CORE_HEADROOM_H
#define RWSCHED_CORE_HEADROOM_H

#include "core/reading.h"

#define GOAL_FROM_DISK UINT64_C(0)

enum headroom_phase {
    HEADROOM_UNSTARTED,
    HEADROOM_DRAINING, /* before a probe */
    HEADROOM_PROBING,
    HEADROOM_CRUISING,
};

/* What a request asks of the disk's queue. */
struct headroom_ask {
    uint64_t goal;       /* or GOAL_FROM_DISK */
    uint64_t window;     /* bytes in flight, as a target (core/target.h) has found; or 0 */
    uint8_t wants_depth; /* the depth holds for it as well as a window */
    uint8_t is_burst;    /* the window is to go in as few requests as can be */
};

void headroom_tighten(struct headroom_ask *ask, struct headroom_ask other);

struct headroom {
    struct disk_reading period_began;
    uint64_t looked_at;
    uint64_t next_probe_at;
    struct headroom_ask asked;  /* the tightest of the latest period */
    struct headroom_ask asking; /* the same for this period */
    uint64_t round_trip;        /* 0 until it is known */
    uint64_t probed_bytes;      /* the size of request that it was measured with */
    uint64_t usual_bytes;       /* the size of those in the latest period */
    uint64_t request_rate;      /* a second */
    uint64_t byte_rate;
    /* The kernel's writeback throttling lets few writes go at a time, so they have to be larger.
     * The caller sets it. */
    _Atomic uint64_t throttled_until;
    uint32_t depth;
    uint32_t in_flight; /* at the latest look, and what has been sent since */
    uint32_t largest_request;
    uint8_t phase;
    uint8_t was_full;     /* in this period */
    uint8_t early_probes; /* those made at the start */
    uint8_t is_alone;     /* nobody else has used the disk of late; the caller sets it */
};

void headroom_observe(struct headroom *headroom, const struct disk_reading *reading);

/* Call it for a request that wants to go. */
bool headroom_admits(struct headroom *headroom, struct headroom_ask ask);

/* The goal in force. */
uint64_t headroom_goal(const struct headroom *headroom);

/* The default goal beside others, which keeps the disk busy. */
uint64_t headroom_ample_goal(const struct headroom *headroom);

bool headroom_is_full(const struct headroom *headroom);
void headroom_note_sent(struct headroom *headroom, uint32_t requests);

/* When a disk that is full should have room again; and when one who waits for that is to look. */
uint64_t headroom_room_expected_at(const struct headroom *headroom);
uint64_t headroom_next_look(const struct headroom *headroom);

/* The sizes that suit the disk just now. */
struct stride {
    uint32_t piece;  /* for a sender that can keep several in flight */
    uint32_t window; /* the bytes in flight that keep the disk busy */
    uint32_t serial; /* for one that sends a request only when its last is done */
    bool is_burst;   /* every sender that waits for its request is to use that size */
};

struct stride headroom_stride(const struct headroom *headroom);

#endif
