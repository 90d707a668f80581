/* A class's p99 target on one disk: the one outer loop. It sets the goal (control/depth.h) of the
 * classes that it outranks, and if that is not enough, makes them pause.
 *
 * The goal starts at a quarter of the slack, which is the target less the class's usual latency. A
 * miss is too rare an event to steer by. So the goal shrinks after any call that came near the
 * target, and grows after a period in which all stayed far from it. A commit often waits for
 * another's flush before its own, so a flush is near at 2/5 of the target.
 *
 * One chunk in the disk may be too much. So each call also earns a little credit, each miss spends
 * 125 calls' worth, and while none is left the others pause. Only a miss that they can have caused
 * counts: a class that floods the disk itself gains nothing by stopping them. If it goes on missing
 * by itself, the target is out of reach, and the user is told.
 *
 * Example: reads take 1 ms, 100 a second, and the target is 3 ms. The goal grows to 1 ms, and they
 * take up to 2 ms. The disk slows, and one takes 3.2 ms: the goal falls to 0.75 ms, and one of four
 * misses in hand is spent, to be earned again in 1.25 s.
 *
 * Callers hold the lock, except where a function says otherwise. */
#ifndef RWSCHED_CONTROL_TARGET_H
#define RWSCHED_CONTROL_TARGET_H

#include "core/state.h"

struct target {
    _Atomic uint64_t p99; /* NO_TARGET in a free slot */
    _Atomic uint16_t class_id;
    _Atomic uint8_t came_near; /* in this period */
    _Atomic uint8_t all_were_far;
    uint8_t was_reported;
    _Atomic uint32_t calls;
    _Atomic uint32_t own_misses; /* in a row */
    _Atomic int64_t credit;
    _Atomic uint64_t called_at;
    _Atomic uint64_t period_began;
    _Atomic uint64_t quickest;
    /* What the others have sent: the most that it can delay a call, and until when. */
    _Atomic uint64_t disturbance;
    _Atomic uint64_t disturbed_until;
    _Atomic uint64_t usual_latency;
    uint64_t goal;
};

struct timed_call {
    uint64_t latency;
    bool is_flush;
};

/* A class's calls count for its own of a disk's `targets`, and it is held by those of the classes
 * that outrank it. */
#define TARGETS_PER_DISK 8

/* A call of a class with a target has ended. Needs no lock. Returns whether targets_review is to
 * follow. */
bool targets_note_call(struct scheduler *scheduler, struct target *targets, uint16_t class_id,
                       struct timed_call call, uint64_t now);

enum target_news {
    TARGET_NO_NEWS,
    TARGET_OUT_OF_REACH,
    TARGET_HAS_NO_ROOM,
};

enum target_news targets_review(struct scheduler *scheduler, struct target *targets,
                                uint16_t class_id, uint64_t latency, uint64_t ample_goal,
                                uint64_t now);

/* Whether the latest call that some target has timed ended at that time. Needs no lock. */
bool targets_await_caller(const struct target *targets, uint64_t called_at);

struct restraint {
    uint64_t goal; /* 0 if no target holds */
    bool pauses;
};

struct restraint targets_restraint(struct scheduler *scheduler, struct target *targets,
                                   const struct demand *demand, uint64_t now);
void targets_note_disturbance(struct scheduler *scheduler, struct target *targets,
                              const struct demand *demand, uint64_t delay, uint64_t now);

#endif
