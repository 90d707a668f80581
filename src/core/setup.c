#include "core/setup.h"

#include "core/gate.h"
#include "core/scheduler.h"

#include <string.h>

struct device_config device_config_default(const struct disk_model *model)
{
    return (struct device_config){
        .model = model != NULL ? *model : (struct disk_model){{0}, {0}},
        .rate_factor = RATE_FACTOR_ONE,
        .latency_goal = model != NULL ? DEFAULT_LATENCY_GOAL : 0,
        .max_request = PART_FROM_GOAL,
        .max_inflight = UNLIMITED,
    };
}

uint32_t builtin_class_shares(size_t class_id)
{
    return class_id == CLASS_FOREGROUND   ? 10 * DEFAULT_SHARES
           : class_id == CLASS_BACKGROUND ? DEFAULT_SHARES / 10
                                          : DEFAULT_SHARES;
}

/* Works out what the lock-free paths need to know about the limits on a class and above it. */
static void summarize_limits(struct scheduler *scheduler, uint16_t class_id)
{
    struct io_class *const io_class = class_at(scheduler, class_id);
    const struct io_class *const parent = class_at(scheduler, class_parent(scheduler, class_id));
    const size_t devices = min_u64(scheduler->device_count, MAX_DEVICES);
    unsigned limited = class_id == CLASS_ROOT ? 0 : parent->limited_directions;
    bool keeps_apart = class_id != CLASS_ROOT && parent->keeps_directions_apart;

    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        uint64_t part_size = class_id == CLASS_ROOT ? NO_SPLIT : parent->part_size[dir];

        for (size_t i = 0; i <= (io_class->has_device_limits ? devices : 0); i++) {
            const struct limits *const limits =
                i == 0 ? class_limits(scheduler, class_id)
                       : node_limits(scheduler, node_at(device_at(scheduler, i - 1), class_id));

            if (limits_bind(limits, dir))
                limited |= direction_bit(dir);
            keeps_apart |= limits_bind_one_direction(limits);
            part_size = min_u64(part_size, limits_part_size(limits, dir));
        }
        io_class->part_size[dir] = part_size;
    }
    io_class->keeps_directions_apart = keeps_apart;
    io_class->limited_directions = (uint8_t)limited;
}

static void limits_changed(struct scheduler *scheduler, uint16_t class_id, uint64_t now)
{
    bool is_affected[TREE_SLOTS] = {false};

    /* Descendants come later in the table than their ancestors. */
    for (size_t id = class_id; id < TREE_SLOTS; id = next_node(scheduler, id)) {
        is_affected[id] = id == class_id || is_affected[class_parent(scheduler, id)] ||
                          class_at(scheduler, id)->limits_of == class_id;
        if (is_affected[id])
            summarize_limits(scheduler, (uint16_t)id);
    }
    for (uint64_t busy = scheduler->busy_devices; busy != 0; busy &= busy - 1)
        fair_queue_reorder(scheduler, device_at(scheduler, (size_t)__builtin_ctzll(busy)));
    scheduler_review_limits(scheduler, now);
}

void scheduler_init(struct scheduler *scheduler)
{
    for (size_t id = 0; id < BUILTIN_CLASSES; id++) {
        scheduler_add_class(scheduler, CLASS_ROOT);
        class_at(scheduler, id)->shares = builtin_class_shares(id);
    }
}

int scheduler_add_class(struct scheduler *scheduler, uint16_t parent)
{
    const uint16_t id = scheduler->class_count;

    if (id >= CLASS_SLOTS)
        return NO_ROOM;

    struct io_class *const io_class = class_at(scheduler, id);

    io_class->parent = parent;
    io_class->shares = DEFAULT_SHARES;
    io_class->limits.config.burst = DEFAULT_BURST;
    summarize_limits(scheduler, id);
    scheduler->class_count = id + 1;
    return id;
}

int scheduler_add_device(struct scheduler *scheduler, const struct device_config *config,
                         uint64_t now)
{
    const uint16_t index = scheduler->device_count;

    if (index >= MAX_DEVICES)
        return NO_ROOM;
    gate_configure(device_at(scheduler, index), config, now);
    device_at(scheduler, index)->home = (uint8_t)index;
    scheduler->device_count = index + 1;
    return index;
}

void scheduler_reset_device(struct scheduler *scheduler, size_t index, bool is_lane, uint64_t now)
{
    const struct device_config blank = device_config_default(NULL);
    struct device *const device = device_at(scheduler, index);

    gate_configure(device, &blank, now);
    device->lanes = (struct lanes){0};
    device->home = (uint8_t)index;
    for (size_t id = 0; id < min_u64(scheduler->class_count, CLASS_SLOTS); id++) {
        struct node *const node = node_at(device, id);

        if (node->device_limits == 0)
            continue;
        if (is_lane)
            node->device_limits = 0;
        else
            limits_configure(node_limits(scheduler, node),
                             &(struct limit_config){.burst = DEFAULT_BURST}, now);
        limits_changed(scheduler, (uint16_t)id, now);
    }
}

/* A limit for one device covers all its lanes together. */
static void share_limits(struct scheduler *scheduler, struct device *home, size_t class_id)
{
    for (size_t lane = 1; lane < lane_count(&home->lanes); lane++)
        node_at(device_at(scheduler, home->lanes.devices[lane]), class_id)->device_limits =
            node_at(home, class_id)->device_limits;
}

void scheduler_divide_device(struct scheduler *scheduler, const struct lanes *lanes,
                             const struct device_config *config, uint64_t now)
{
    struct device *const home = device_at(scheduler, lanes->devices[0]);
    const uint64_t groups = max_u64(lanes->groups, 1);
    struct device_config part = *config;

    part.rate_factor = divide_up(config->rate_factor, groups);
    part.latency_goal = divide_up(config->latency_goal, groups);
    if (config->max_inflight != UNLIMITED)
        part.max_inflight = max_u64(config->max_inflight / lane_count(lanes), 1);
    for (size_t lane = 0; lane < lane_count(lanes); lane++) {
        struct device *const device = device_at(scheduler, lanes->devices[lane]);

        if (memcmp(&part, &device->config, sizeof part) != 0)
            gate_configure(device, &part, now);
        device->home = lanes->devices[0];
    }
    home->lanes = *lanes;
    for (size_t id = 0; lane_count(lanes) > 1 && id < min_u64(scheduler->class_count, CLASS_SLOTS);
         id++)
        share_limits(scheduler, home, id);
}

void scheduler_set_limits(struct scheduler *scheduler, uint16_t class_id,
                          const struct limit_config *config, uint64_t now)
{
    limits_configure(&class_at(scheduler, class_id)->limits, config, now);
    limits_changed(scheduler, class_id, now);
}

bool scheduler_set_device_limits(struct scheduler *scheduler, uint16_t class_id, size_t device,
                                 const struct limit_config *config, uint64_t now)
{
    struct node *const node = node_at(device_at(scheduler, device), class_id);

    if (node->device_limits == 0) {
        if (scheduler->device_limit_count >= MAX_DEVICE_LIMITS)
            return false;
        node->device_limits = ++scheduler->device_limit_count;
    }
    share_limits(scheduler, device_at(scheduler, device), class_id);
    class_at(scheduler, class_id)->has_device_limits = true;
    limits_configure(node_limits(scheduler, node), config, now);
    limits_changed(scheduler, class_id, now);
    return true;
}
bool scheduler_outranks(const struct scheduler *scheduler, uint16_t class_id, uint16_t other)
{
    uint16_t own = checked_class(class_id);

    /* A parent comes before its children, so the later of the two is no ancestor of the other. */
    for (other = class_of_node(scheduler, other); own != other;) {
        if (class_parent(scheduler, own) == class_parent(scheduler, other))
            return other != CLASS_ROOT && own != CLASS_ROOT &&
                   scheduler->classes[own].shares > scheduler->classes[other].shares;
        if (own > other)
            own = class_parent(scheduler, own);
        else
            other = class_parent(scheduler, other);
    }
    return false;
}

void scheduler_derive_targets(struct scheduler *scheduler)
{
    for (uint16_t id = CLASS_FOREGROUND; id != TREE_SLOTS; id = next_node(scheduler, id)) {
        struct io_class *const io_class = class_at(scheduler, id);

        io_class->is_below_target = false;
        io_class->target_of = id < CLASS_SLOTS && io_class->p99 != NO_TARGET
                                  ? id
                                  : class_at(scheduler, class_parent(scheduler, id))->target_of;
    }
    for (uint16_t owner = CLASS_FOREGROUND; owner < (uint16_t)CLASS_SLOTS;
         owner = next_node(scheduler, owner)) {
        for (uint16_t id = CLASS_FOREGROUND;
             class_at(scheduler, owner)->p99 != NO_TARGET && id != TREE_SLOTS;
             id = next_node(scheduler, id))
            class_at(scheduler, id)->is_below_target |= scheduler_outranks(scheduler, owner, id);
    }
}
