/* Letting a blocking thread keep the disk from one request to the next.
 *
 * To hand the disk to a sleeping thread costs a wake-up, for which the disk idles, and it breaks up
 * sequential I/O. The thread whose request has just ended is awake, and in a flood it is back
 * within microseconds. So for the length of its turn its room in the window is kept for it, and it
 * goes before the other threads of its class. They catch up in their own turns. Other classes take
 * no notice of kept room, so shares are as without it.
 *
 * A short turn is four parts of one call, between which the thread is sure to be back. A long turn
 * is 8 ms, and spans calls on a guess from the thread's habit; room that is not claimed lapses. A
 * class has long turns only while nobody in it could mind the wait: it is outranked, and all that
 * it has queued of late are the large requests of threads that come straight back.
 *
 * Example: 16 threads each write in a loop, a write takes 240 us, and a wake-up 60. With a
 * hand-over after each write the disk works for 80% of the time, and in long turns for 99%. */
#ifndef RWSCHED_CORE_ANTICIPATION_H
#define RWSCHED_CORE_ANTICIPATION_H

#include "core/units.h"

/* What a thread's turn goes on with. */
enum successor {
    SUCCESSOR_NONE,
    SUCCESSOR_LIKELY,  /* its next call */
    SUCCESSOR_CERTAIN, /* the next part of this one */
};

/* How a thread comes and goes. It lives with the thread, and starts zeroed. */
struct habit {
    uint64_t left_at; /* 0 unless it is away */
    uint64_t turn_began;
    int32_t gain; /* ns that the disk would have saved of late, had it always waited */
    uint16_t turn_requests;
    uint8_t expected; /* enum successor */
};

static inline bool habit_is_prompt(const struct habit *habit)
{
    return habit->gain > 0;
}

/* Returns whether the request continues the thread's turn. */
bool habit_note_arrival(struct habit *habit, uint64_t now);

struct ended_request {
    uint64_t sent_at;
    bool has_more_parts;
    bool has_long_turn;
};

enum successor habit_expect(struct habit *habit, struct ended_request request, uint64_t now);

/* Follows habit_expect once the thread has woken others, since that time is not the program's. */
static inline void habit_note_leaving(struct habit *habit, uint64_t now)
{
    habit->left_at = now;
}

enum {
    /* With more threads than this in a window, the others keep the disk busy during a wake-up. */
    KEPT_ROOMS = 4,
};

struct kept_room {
    uint64_t until;
    uint32_t weight; /* ns of disk time; 0 once claimed */
    uint16_t class_id;
};

/* One device's. */
struct anticipation {
    struct kept_room rooms[KEPT_ROOMS];
};

void anticipation_keep(struct anticipation *anticipation, uint16_t class_id, uint32_t weight,
                       uint64_t now);

/* For a request that continues a turn. */
void anticipation_claim(struct anticipation *anticipation, uint16_t class_id);

struct kept {
    uint64_t tokens;
    uint64_t look_at; /* when to see whether some has lapsed, or NEVER */
};

/* The room that the waiting requests of a class must leave alone. */
struct kept anticipation_kept(const struct anticipation *anticipation, uint16_t class_id,
                              uint64_t now);

#endif
