#include "core/cap.h"

static bool has_requests(struct scheduler *scheduler, uint16_t node)
{
    for (uint64_t busy = scheduler->busy_devices; busy != 0; busy &= busy - 1) {
        const uint16_t *const requests =
            node_at(device_at(scheduler, (size_t)__builtin_ctzll(busy)), node)->requests;

        if (requests[DIR_READ] != 0 || requests[DIR_WRITE] != 0)
            return true;
    }
    return false;
}

static bool shares_limits(const struct scheduler *scheduler, uint16_t node, uint16_t owner)
{
    return node == owner || scheduler->classes[node].limits_of == owner;
}

/* Since when a cap and those that share its limits have owed nothing; NEVER if they are in use. */
static uint64_t idle_since(struct scheduler *scheduler, uint16_t cap)
{
    const struct limits *const limits = class_limits(scheduler, cap);

    for (uint16_t node = CLASS_SLOTS; node != TREE_SLOTS; node++) {
        if (shares_limits(scheduler, node, cap) && has_requests(scheduler, node))
            return NEVER;
    }
    if (scheduler->cap_keys[cap - CLASS_SLOTS] == 0)
        return 0;
    return max_u64(limits_open_at(limits, DIR_READ), limits_open_at(limits, DIR_WRITE));
}

static int find_room(struct scheduler *scheduler, uint16_t spared, uint64_t now)
{
    int oldest = NO_ROOM;

    if (scheduler->cap_count < MAX_CAPS)
        return CLASS_SLOTS + scheduler->cap_count++;
    for (uint16_t cap = CLASS_SLOTS; cap != TREE_SLOTS; cap++) {
        const uint64_t since = cap != spared ? idle_since(scheduler, cap) : NEVER;

        if (since <= now) {
            now = since;
            oldest = cap;
        }
    }
    for (uint16_t node = CLASS_SLOTS; oldest != NO_ROOM && node < TREE_SLOTS; node++) {
        if (shares_limits(scheduler, node, (uint16_t)oldest))
            scheduler->cap_keys[node - CLASS_SLOTS] = 0;
    }
    return oldest;
}

int cap_obtain(struct scheduler *scheduler, uint64_t key, uint16_t class_id,
               const struct limit_config *config, uint16_t limits_of, uint64_t now)
{
    for (uint16_t node = CLASS_SLOTS; node != TREE_SLOTS; node++) {
        if (cap_is(scheduler, node, key, class_id))
            return node;
    }

    const int node = find_room(scheduler, limits_of, now);

    if (node == NO_ROOM)
        return NO_ROOM;

    struct io_class *const cap = class_at(scheduler, (size_t)node);

    cap->shares = DEFAULT_SHARES;
    cap->parent = class_id;
    cap->limits_of = config == NULL ? limits_of : 0;
    cap->yield = (struct yield_config){0};
    cap->limits = (struct limits){.config.burst = 0};
    scheduler_set_limits(scheduler, (uint16_t)node, config != NULL ? config : &cap->limits.config,
                         now);
    scheduler->cap_keys[node - CLASS_SLOTS] = key;
    return node;
}
