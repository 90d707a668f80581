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

/* Whether a node would lose its limits or its place with that cap. */
static bool depends_on(const struct scheduler *scheduler, uint16_t node, uint16_t cap)
{
    for (; node >= CLASS_SLOTS; node = class_parent(scheduler, node)) {
        if (node == cap || scheduler->classes[node].limits_of == cap)
            return true;
    }
    return false;
}

/* Since when a cap and those that depend on it have owed nothing; NEVER if they are in use. */
static uint64_t idle_since(struct scheduler *scheduler, uint16_t cap)
{
    const struct limits *const limits = class_limits(scheduler, cap);

    for (uint16_t node = CLASS_SLOTS; node != TREE_SLOTS; node++) {
        if (depends_on(scheduler, node, cap) && has_requests(scheduler, node))
            return NEVER;
    }
    if (scheduler->cap_keys[cap - CLASS_SLOTS] == 0)
        return 0;
    return max_u64(max_u64(limits_open_at(limits, DIR_READ), limits_open_at(limits, DIR_WRITE)), 1);
}

/* Each level has its own part of the table, so that a parent always comes before its children. */
static int find_room(struct scheduler *scheduler, uint16_t parent, uint16_t spared, uint64_t now)
{
    uint16_t first = CLASS_SLOTS;
    uint16_t count = TOP_CAPS;
    int oldest = NO_ROOM;

    for (; first <= parent; count /= 2)
        first += count;
    for (uint16_t cap = first; cap < min_u64(first + count, TREE_SLOTS) && now != 0; cap++) {
        const uint64_t since = cap != spared ? idle_since(scheduler, cap) : NEVER;

        if (since <= now) {
            now = since;
            oldest = cap;
        }
    }
    for (uint16_t node = CLASS_SLOTS; oldest != NO_ROOM && node < TREE_SLOTS; node++) {
        if (depends_on(scheduler, node, (uint16_t)oldest))
            scheduler->cap_keys[node - CLASS_SLOTS] = 0;
    }
    if (oldest >= CLASS_SLOTS + scheduler->cap_count)
        scheduler->cap_count = (uint16_t)(oldest + 1 - CLASS_SLOTS);
    return oldest;
}

static bool owns_limits(const struct scheduler *scheduler, uint16_t node, uint64_t key)
{
    return scheduler->cap_keys[node - CLASS_SLOTS] == key &&
           scheduler->classes[node].limits_of == 0;
}

int cap_obtain(struct scheduler *scheduler, uint64_t key, uint16_t parent,
               const struct limit_config *config, uint16_t limits_of, uint64_t now)
{
    for (uint16_t node = CLASS_SLOTS; node != TREE_SLOTS; node++) {
        if (cap_is(scheduler, node, key, parent))
            return node;
        if (config != NULL && owns_limits(scheduler, node, key))
            limits_of = node;
    }

    const int node = find_room(scheduler, parent, limits_of, now);

    if (node == NO_ROOM)
        return NO_ROOM;

    struct io_class *const cap = class_at(scheduler, (size_t)node);

    cap->shares = DEFAULT_SHARES;
    cap->parent = parent;
    cap->limits_of = limits_of;
    cap->job_yield = (struct yield_config){0};
    cap->limits = (struct limits){.config.burst = 0};
    scheduler_set_limits(scheduler, (uint16_t)node,
                         limits_of == 0 && config != NULL ? config : &cap->limits.config, now);
    scheduler->cap_keys[node - CLASS_SLOTS] = key;
    return node;
}

void cap_change(struct scheduler *scheduler, uint64_t key, const struct limit_config *config,
                uint64_t now)
{
    for (uint16_t node = CLASS_SLOTS; node != TREE_SLOTS; node++) {
        if (owns_limits(scheduler, node, key))
            scheduler_set_limits(scheduler, node, config, now);
    }
}
