/* The targets (core/target.h) that hold on a disk, and the classes that each restrains: those that
 * its class outranks. Callers hold the lock, except where a function says otherwise. */
#ifndef RWSCHED_CORE_TARGETS_H
#define RWSCHED_CORE_TARGETS_H

#include "core/state.h"

/* After a change to the classes: works out whose calls count for a target, and who is below one. */
void targets_derive(struct scheduler *scheduler);

/* A call of a class with a target has taken this long. Needs no lock. Returns whether
 * targets_review is to follow. */
bool targets_note_call(struct scheduler *scheduler, uint8_t device, uint16_t class_id,
                       struct timed_call call, uint64_t now);

/* Such a class is about to flush. Needs no lock. */
void targets_expect_flush(struct scheduler *scheduler, uint8_t device, uint16_t class_id,
                          uint64_t now);

enum target_news {
    TARGET_NO_NEWS,
    TARGET_OUT_OF_REACH,
    TARGET_HAS_NO_ROOM,
};

enum target_news targets_review(struct scheduler *scheduler, uint8_t device, uint16_t class_id,
                                uint64_t latency, uint64_t now);

/* Whether the latest call that a target on the disk has timed ended at that time. The thread that
 * made it may be the only caller, which earns no credit while it rests. Needs no lock. */
bool targets_await_caller(struct scheduler *scheduler, uint8_t device, uint64_t called_at);

struct restraint {
    struct headroom_ask ask;
    uint64_t aside_until; /* for a flush */
    bool rests;
};

/* For a request that yields. */
struct restraint targets_restraint(struct scheduler *scheduler, const struct demand *demand,
                                   uint64_t now);

/* It was sent, or has completed with `bytes` 0, and may be in the disk until then. */
void targets_note_disturbance(struct scheduler *scheduler, const struct demand *demand,
                              uint64_t bytes, uint64_t until, uint64_t now);

#endif
