/* Holding a class's p99 on one disk at a target, by how much the classes below it may send.
 *
 * Those classes yield (core/headroom.h), and the target gives them a window: the bytes that may be
 * in the disk. That starts from the slack, which is the target less the class's usual latency, and
 * after each round of calls it follows what they met. A miss is too rare an event to steer by, so
 * the window already stops growing when calls come near the target. Nor does it grow beyond what
 * keeps the disk busy, which would buy nothing. It moves in small steps, and up only while misses
 * are rare: a depth that is halved and doubled swings between a flood and a trickle.
 *
 * One piece in the disk may be too much. So each call also earns a little credit, each miss of the
 * target spends 125 calls' worth, and while none is left the others rest. If calls go on missing
 * while they do, the target is out of reach, and resting is given up for a while.
 *
 * A commit often waits for another's flush before it makes its own, and for a processor that the
 * others use. So a flush may take only a third of the target before the window shrinks, and with
 * little slack the others stand aside while one runs.
 *
 * Example: reads take 1 ms, 100 a second, and the target is 2.5 ms. With three pieces of 64 KiB in
 * the window they take up to 2 ms, and nothing changes. The disk slows, and a read takes 2.7 ms:
 * the window falls to two pieces, and one of six misses in hand is spent, to be earned again
 * in 1.25 s.
 *
 * Callers hold the lock, except where a function says otherwise. */
#ifndef RWSCHED_CORE_TARGET_H
#define RWSCHED_CORE_TARGET_H

#include "core/bursts.h"
#include "core/headroom.h"

#define NO_TARGET UINT64_C(0)

struct timed_call {
    uint64_t latency;
    bool is_flush;
};

struct target {
    _Atomic uint64_t p99; /* NO_TARGET in a free slot */
    _Atomic int64_t credit;
    _Atomic int64_t most_credit;
    _Atomic uint64_t called_at;
    _Atomic uint64_t disturbed_until; /* by a request of the others */
    _Atomic uint64_t longest_aside;   /* for one flush; 0 if the others need not stand aside */
    _Atomic uint64_t aside_until;
    uint64_t usual_latency;
    _Atomic uint64_t near_from;
    uint64_t window;     /* 0 until the others have been seen to send */
    uint64_t goal;       /* for them meanwhile */
    uint64_t rested_for; /* since the credit was last full */
    uint64_t retry_at;   /* out of reach until then */
    struct bursts bursts;
    struct target_round round;
    _Atomic uint16_t class_id;
    uint8_t was_reported;
    _Atomic uint8_t has_flushed;
};

/* What core/headroom.h knows of the disk. */
struct disk_facts {
    uint64_t byte_rate;
    uint64_t request_rate;
    uint64_t round_trip;
    uint64_t ample_goal; /* one that keeps it busy */
};

/* With the latency of the class's first call. */
void target_start(struct target *target, uint16_t class_id, uint64_t p99, uint64_t latency,
                  uint64_t now);

/* Needs no lock. Returns whether target_review is to follow. */
bool target_note_call(struct target *target, struct timed_call call, uint64_t now);

/* Before a flush. Needs no lock. */
void target_expect_flush(struct target *target, uint64_t now);

/* Returns true the first time that the target proves to be out of reach. */
bool target_review(struct target *target, struct disk_facts disk, uint64_t now);

/* Whether the class has used the disk lately enough for its target to hold there. */
bool target_is_live(const struct target *target, uint64_t now);

/* What is to hold the others. */
struct headroom_ask target_ask(const struct target *target, uint64_t now);

/* Whether the others must send nothing for now. */
bool target_wants_rest(struct target *target, uint64_t now);

#endif
