/* A scheduler's whole state: one block with no pointers, valid when zeroed, so that the same code
 * runs on private memory and on a mapping that processes share. Reach its arrays only through the
 * accessors below, which trust no index. Flags are bytes, since damage could give a bool a third
 * value. */
#ifndef RWSCHED_CORE_STATE_H
#define RWSCHED_CORE_STATE_H

#include "core/account.h"
#include "core/bucket.h"
#include "core/heap.h"
#include "core/limit.h"

#define DEFAULT_LATENCY_GOAL (750 * MICROSECOND)
#define PART_FROM_GOAL UINT64_C(0)

#define GROUP_FOR_EACH_NODE UINT64_C(0)
#define GOAL_FROM_DISK UINT64_C(0)
#define NO_TARGET UINT64_C(0)

enum {
    MAX_GROUPS = 16,
    MAX_LANES = MAX_GROUPS * DIRECTIONS,
};

/* All of one width, so that two can be compared as bytes. */
struct device_config {
    struct disk_model model; /* all zero when there is none */
    uint64_t rate_factor;    /* RATE_FACTOR_ONE is 1 */
    uint64_t latency_goal;   /* may be 0 without a model */
    uint64_t max_request;    /* bytes, PART_FROM_GOAL or NO_SPLIT */
    uint64_t max_inflight;   /* or UNLIMITED */
    uint64_t costs_larger_term;
    uint64_t releases_by_time;
};

/* With `duplex` or `groups`, a disk is scheduled as several devices, its lanes. The first is its
 * home, which stands for it in rules and counters. */
struct lanes {
    uint8_t groups; /* 0 or 1 for an undivided disk */
    uint8_t is_duplex;
    uint8_t is_by_node;
    uint8_t devices[MAX_LANES];
};

static inline size_t lane_count(const struct lanes *lanes)
{
    return min_u64(max_u64(lanes->groups, 1) * (lanes->is_duplex ? DIRECTIONS : 1), MAX_LANES);
}

/* Whether a request waits for room in the disk's own queue (control/depth.h). */
enum yielding {
    YIELD_NONE,
    YIELD_ELSEWHERE, /* a debt for buffered I/O, whose writeback or readahead is what yields */
    YIELD_REQUEST,
    YIELD_START, /* it starts writeback or readahead, which is paid for by a debt of its own */
};

/* What a request asks of the scheduler. */
struct demand {
    struct ticket disk;    /* priced against the device */
    struct ticket limited; /* counted against the class's limits */
    uint16_t class_id;     /* or a cap's */
    uint8_t device;
    uint8_t is_write;
    uint8_t is_debt; /* pays for I/O that has happened, so nothing will be in flight */
    uint8_t yielding;
    uint8_t
        never_pauses; /* its thread makes the calls that a target times, so cannot pause for them */
    uint8_t holds_lock; /* its job has a file locked, for which others may be waiting */
};

/* Permission to go. Hand it back when the request completes. */
struct grant {
    uint64_t at;
    struct lease lease;
};

enum request_phase {
    REQUEST_FREE,
    REQUEST_WAITING,
    REQUEST_GRANTED,
    REQUEST_PHASES = 4,
};

/* Who waits for a request. The core only stores it. */
struct owner {
    uint32_t member;
    uint16_t channel;
};

struct request {
    _Atomic uint64_t state; /* serial * REQUEST_PHASES + phase */
    uint64_t arrived;
    struct demand demand;
    struct owner owner;
    struct grant grant;
};

enum node_place {
    NODE_IDLE,
    NODE_QUEUED, /* in its parent's heap of children */
    NODE_PARKED, /* over a limit, in the device's heap of parked classes */
};

/* Siblings' accounts are kept for reads and writes together. Below a limit on one direction they
 * are also kept apart, or a class busy in the free direction would never win the scarce one. The
 * first two ledgers are those of enum direction. */
enum {
    JOINT_LEDGER = DIRECTIONS,
    LEDGERS,
};

/* One class on one device. */
struct node {
    struct account among_siblings[LEDGERS];
    struct account own_requests[LEDGERS];
    struct virtual_time virtual_times[LEDGERS];

    uint64_t last_balance;
    uint64_t rival_balance; /* that of the latest winner other than last_winner */
    uint16_t last_winner;
    uint16_t children[DIRECTIONS];

    uint16_t requests[DIRECTIONS];
    uint16_t device_limits; /* index, or 0 */
    uint8_t place[DIRECTIONS];
    uint8_t reads_in_a_row;
    uint64_t turn_clock[DIRECTIONS]; /* virtual time among threads */
};

struct device {
    struct bucket bucket;
    _Atomic uint64_t contended_until;
    /* control/ sets these six as it learns the disk. */
    _Atomic uint64_t window_until; /* the ceil rover holds until then */
    _Atomic uint64_t surcharge;    /* on costs at the head rover; RATE_FACTOR_ONE doubles them */
    _Atomic uint64_t spared_until; /* but only for classes that are outranked, until then */
    _Atomic uint8_t takes_one;     /* only one request may be in flight */
    struct price price;
    _Atomic uint64_t part_size[DIRECTIONS];
    _Atomic uint8_t awaits_completion;
    uint8_t has_backlog; /* requests wait for the bucket, not just for their limits */
    uint8_t home;
    uint16_t parked;
    struct device_config config;
    uint32_t generation; /* of that */
    struct lanes lanes;
    uint64_t overdrawn; /* tokens taken out of turn since the gate was last open */
    struct node nodes[TREE_SLOTS];
    struct heap_link node_links[TREE_SLOTS * DIRECTIONS];
};

enum {
    WHOLE_DISK = 1024,
};

struct yield_config {
    uint64_t goal;        /* or GOAL_FROM_DISK */
    uint64_t floor;       /* bytes a second; 0 for the default */
    uint32_t share;       /* of WHOLE_DISK, to which the default floor rises */
    uint8_t is_own;       /* a cap's, and not its class's */
    uint8_t keeps_cache;  /* what it brings into the page cache stays there */
    uint8_t is_asked_for; /* and not only for being outranked */
};

struct io_class {
    uint32_t shares;
    uint16_t parent;
    uint16_t limits_of; /* for a cap: the node whose limits it shares, or 0 for its own */
    _Atomic uint8_t limited_directions; /* by itself or an ancestor, on any device */
    uint8_t keeps_directions_apart;
    uint8_t has_device_limits;
    _Atomic uint8_t is_outranked; /* by a sibling that is in use, its own or an ancestor's */
    _Atomic uint64_t part_size[DIRECTIONS]; /* the least that those limits ask for */
    struct limits limits;
    struct yield_config yield;
    struct yield_config
        job_yield;              /* for a cap: what its job asked for, which overrides its class's */
    _Atomic uint64_t p99;       /* its own target, or NO_TARGET */
    _Atomic uint16_t target_of; /* the nearest of itself and its ancestors to have one; or 0 */
    _Atomic uint16_t waiting;   /* requests, as last counted */
    uint8_t is_below_target;    /* a class that has one outranks it */
};

struct scheduler {
    _Atomic uint64_t busy_devices; /* a bit for each that may have requests waiting */
    uint64_t serial;
    uint64_t swept_at;
    uint64_t rebuilt_at;
    uint32_t request_span; /* only slots below this are in use */
    uint32_t request_cursor;
    _Atomic uint16_t class_count;
    _Atomic uint16_t device_count;
    uint16_t device_limit_count;
    uint8_t last_device;
    uint16_t cap_count;
    _Atomic uint64_t cap_keys[MAX_CAPS];
    struct io_class classes[TREE_SLOTS];
    struct limits device_limits[MAX_DEVICE_LIMITS + 1];
    struct device devices[MAX_DEVICES];
    struct heap_link request_links[REQUEST_SLOTS];
    struct request requests[REQUEST_SLOTS];
};

static inline enum direction demand_direction(const struct demand *demand)
{
    return demand->is_write ? DIR_WRITE : DIR_READ;
}

/* Whether the request waits for room in the disk's own queue. */
static inline bool demand_yields(const struct demand *demand)
{
    return demand->yielding >= YIELD_REQUEST && demand->disk.ops != 0;
}

static inline bool demand_is_empty(const struct demand *demand)
{
    return (demand->disk.bytes | demand->disk.ops | demand->limited.bytes | demand->limited.ops) ==
           0;
}

static inline unsigned direction_bit(enum direction dir)
{
    return 1U << dir;
}

static inline uint16_t checked_class(size_t class_id)
{
    return class_id < CLASS_SLOTS ? (uint16_t)class_id : CLASS_DEFAULT;
}

static inline uint16_t checked_node(size_t id)
{
    return id < TREE_SLOTS ? (uint16_t)id : CLASS_DEFAULT;
}

/* For a loop over the classes and caps that exist, which ends at TREE_SLOTS. */
static inline uint16_t next_node(const struct scheduler *scheduler, size_t id)
{
    const size_t next =
        id + 1 < CLASS_SLOTS && id + 1 >= scheduler->class_count ? CLASS_SLOTS : id + 1;

    return next < CLASS_SLOTS + min_u64(scheduler->cap_count, MAX_CAPS) ? (uint16_t)next
                                                                        : TREE_SLOTS;
}

static inline struct io_class *class_at(struct scheduler *scheduler, size_t class_id)
{
    return &scheduler->classes[checked_node(class_id)];
}

/* From a class or a cap up to a child of the root. */
#define FOR_EACH_ANCESTOR(id, scheduler, first)                                                    \
    for (uint16_t id = checked_node(first); id != CLASS_ROOT; id = class_parent(scheduler, id))

static inline struct limits *class_limits(struct scheduler *scheduler, size_t class_id)
{
    const uint16_t owner = class_at(scheduler, class_id)->limits_of;

    return &class_at(scheduler, owner != 0 ? owner : class_id)->limits;
}

static inline bool class_is_limited(struct scheduler *scheduler, size_t class_id,
                                    enum direction dir)
{
    return (class_at(scheduler, class_id)->limited_directions & direction_bit(dir)) != 0;
}

/* A parent is made before its children, so a walk upwards ends even in damaged state. */
static inline uint16_t class_parent(const struct scheduler *scheduler, size_t class_id)
{
    const uint16_t child = checked_node(class_id);
    const uint16_t parent = scheduler->classes[child].parent;

    return parent < child ? parent : CLASS_ROOT;
}

/* The class that a cap is under; for a class, itself. */
static inline uint16_t class_of_node(const struct scheduler *scheduler, size_t id)
{
    while (id >= CLASS_SLOTS)
        id = class_parent(scheduler, id);
    return (uint16_t)id;
}

static inline struct device *device_at(struct scheduler *scheduler, size_t device)
{
    return &scheduler->devices[device % MAX_DEVICES];
}

static inline bool device_has_model(const struct device *device)
{
    return device->config.model.iops[DIR_READ] != 0;
}

static inline struct node *node_at(struct device *device, size_t class_id)
{
    return &device->nodes[checked_node(class_id)];
}

/* Slot 0 is never configured, so a node without limits of its own gets none. */
static inline struct limits *node_limits(struct scheduler *scheduler, const struct node *node)
{
    const uint16_t index = node->device_limits;

    return &scheduler->device_limits[index <= MAX_DEVICE_LIMITS ? index : 0];
}

static inline struct request *request_at(struct scheduler *scheduler, size_t slot)
{
    return &scheduler->requests[slot % REQUEST_SLOTS];
}

static inline size_t request_span(const struct scheduler *scheduler)
{
    return min_u64(max_u64(scheduler->request_span, FIRST_REQUEST_SPAN), REQUEST_SLOTS);
}

static inline uint64_t request_state(uint64_t serial, enum request_phase phase)
{
    return serial * REQUEST_PHASES + phase;
}

static inline enum request_phase request_phase(uint64_t state)
{
    return (enum request_phase)(state % REQUEST_PHASES);
}

static inline bool class_is_within(const struct scheduler *scheduler, uint16_t id,
                                   uint16_t ancestor)
{
    while (id != ancestor && id != CLASS_ROOT)
        id = class_parent(scheduler, id);
    return id == ancestor;
}

#endif
