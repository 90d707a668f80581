#include "core/anticipation.h"

/* About what a hand-over costs the disk. */
#define WAKE_UP (60 * MICROSECOND)

#define LONG_TURN (8 * MILLISECOND)

/* The most that a wrong guess costs. A waiter wakes this often to see if there has been one. */
#define KEEPING_TIME (2 * MILLISECOND)

/* More than one wrong guess, so that the gain's sign follows the long run. */
#define MOST_GAIN (2 * KEEPING_TIME)

enum {
    PARTS_PER_SHORT_TURN = 4,
};

static void weigh_guess(struct habit *habit, uint64_t absence)
{
    const uint64_t above_least = (uint64_t)((int64_t)MOST_GAIN + habit->gain);
    const uint64_t next = subtract_or_zero(above_least + WAKE_UP, min_u64(absence, KEEPING_TIME));

    /* A new thread is trusted from its first prompt return, or one stall would count for dozens. */
    if (habit->gain == 0)
        habit->gain = absence < WAKE_UP ? (int32_t)MOST_GAIN : 0;
    else
        habit->gain = (int32_t)min_u64(next, 2 * MOST_GAIN) - (int32_t)MOST_GAIN;
}

bool habit_note_arrival(struct habit *habit, uint64_t now)
{
    const uint64_t absence = subtract_or_zero(now, habit->left_at);
    const bool continues = habit->expected == SUCCESSOR_CERTAIN ||
                           (habit->expected == SUCCESSOR_LIKELY && absence < KEEPING_TIME);

    if (habit->left_at != 0 && habit->expected != SUCCESSOR_CERTAIN)
        weigh_guess(habit, absence);
    if (!continues)
        habit->turn_requests = 0;
    habit->left_at = 0;
    habit->expected = SUCCESSOR_NONE;
    return continues;
}

enum successor habit_expect(struct habit *habit, struct ended_request request, uint64_t now)
{
    if (habit->turn_requests++ == 0)
        habit->turn_began = request.sent_at;

    const bool has_time =
        request.has_long_turn && habit_is_prompt(habit) && now < habit->turn_began + LONG_TURN;

    if (request.has_more_parts && (has_time || habit->turn_requests < PARTS_PER_SHORT_TURN))
        habit->expected = SUCCESSOR_CERTAIN;
    else
        habit->expected = has_time ? SUCCESSOR_LIKELY : SUCCESSOR_NONE;
    return (enum successor)habit->expected;
}

void anticipation_keep(struct anticipation *anticipation, uint16_t class_id, uint32_t weight,
                       uint64_t now)
{
    for (size_t i = 0; i < KEPT_ROOMS; i++) {
        struct kept_room *const room = &anticipation->rooms[i];

        if (room->weight == 0 || room->until <= now) {
            *room = (struct kept_room){now + KEEPING_TIME, weight, class_id};
            return;
        }
    }
}

/* Rooms do not name their threads. Taking the newest leaves one that nobody came for to lapse. */
void anticipation_claim(struct anticipation *anticipation, uint16_t class_id)
{
    struct kept_room *newest = NULL;

    for (size_t i = 0; i < KEPT_ROOMS; i++) {
        struct kept_room *const room = &anticipation->rooms[i];

        if (room->class_id == class_id && room->weight != 0 &&
            (newest == NULL || room->until > newest->until))
            newest = room;
    }
    if (newest != NULL)
        newest->weight = 0;
}

/* A claimed room still sets the time to look. Otherwise a timekeeper would have to be woken for
 * each request, which is the cost that this is to save. */
struct kept anticipation_kept(const struct anticipation *anticipation, uint16_t class_id,
                              uint64_t now)
{
    struct kept kept = {.look_at = NEVER};

    for (size_t i = 0; i < KEPT_ROOMS; i++) {
        const struct kept_room *const room = &anticipation->rooms[i];

        /* Only damage could put it later. */
        if (room->class_id == class_id && room->until > now && room->until <= now + KEEPING_TIME) {
            kept.tokens += room->weight * TOKENS_PER_NS;
            kept.look_at = min_u64(kept.look_at, room->until);
        }
    }
    return kept;
}
