#include "core/fair_queue.h"

enum {
    READ_TURNS = 3,
    START_COST_PART = 16,
    BOTH_DIRECTIONS = 3,
    REQUESTS_PER_RELEASE = 4,
    RELEASES_PER_BURST = 4,
};

/* A chunk is paid for by its debt. Its start costs a little too, so that classes take turns. */
static uint64_t cost_in_accounts(const struct device *device, const struct demand *demand)
{
    const uint64_t cost = price_cost(&device->price, demand_direction(demand), demand->disk);

    return demand->yielding == YIELD_START ? divide_up(cost, START_COST_PART) : cost;
}

static uint16_t link_of(uint16_t class_id, enum direction dir)
{
    return (uint16_t)(class_id * DIRECTIONS + dir);
}

static uint16_t link_class(uint16_t link)
{
    return checked_node(link / DIRECTIONS);
}

static enum direction link_direction(uint16_t link)
{
    return (enum direction)(link % DIRECTIONS);
}

static struct heap node_heap(struct device *device, uint16_t *root)
{
    return (struct heap){device->node_links, ARRAY_LENGTH(device->node_links), root};
}

static struct heap request_heap(struct scheduler *scheduler, struct node *node, enum direction dir)
{
    return (struct heap){scheduler->request_links, REQUEST_SLOTS, &node->requests[dir]};
}

/* One of those that a node chooses among: a child, or the node's own requests. */
struct entity {
    struct account *accounts;
    uint32_t shares;
    uint16_t id; /* CLASS_ROOT for the own requests */
    struct node *parent_node;
    bool is_apart;
};

static struct entity as_child(struct scheduler *scheduler, struct device *device, uint16_t class_id)
{
    const uint16_t parent = class_parent(scheduler, class_id);

    return (struct entity){node_at(device, class_id)->among_siblings,
                           class_at(scheduler, class_id)->shares, class_id, node_at(device, parent),
                           class_at(scheduler, parent)->keeps_directions_apart};
}

static struct entity as_itself(struct scheduler *scheduler, struct device *device,
                               uint16_t class_id)
{
    struct node *const node = node_at(device, class_id);

    return (struct entity){node->own_requests, DEFAULT_SHARES, CLASS_ROOT, node,
                           class_at(scheduler, class_id)->keeps_directions_apart};
}

static uint64_t balance_of(struct entity entity, enum direction dir)
{
    return entity.accounts[entity.is_apart ? (size_t)dir : JOINT_LEDGER].balance;
}

static void rejoin(struct entity entity, enum direction dir, uint64_t now)
{
    const struct virtual_time *const virtual_times = entity.parent_node->virtual_times;

    account_rejoin(&entity.accounts[JOINT_LEDGER], entity.shares, &virtual_times[JOINT_LEDGER],
                   now);
    if (entity.is_apart)
        account_rejoin(&entity.accounts[dir], entity.shares, &virtual_times[dir], now);
}

static void charge(struct entity entity, enum direction dir, uint64_t cost, uint64_t now)
{
    struct node *const parent_node = entity.parent_node;
    struct account *const joint = &entity.accounts[JOINT_LEDGER];

    account_charge(joint, entity.shares, &parent_node->virtual_times[JOINT_LEDGER], cost, now);
    if (entity.is_apart)
        account_charge(&entity.accounts[dir], entity.shares, &parent_node->virtual_times[dir], cost,
                       now);
    if (parent_node->last_winner != entity.id)
        parent_node->rival_balance = parent_node->last_balance;
    parent_node->last_winner = entity.id;
    parent_node->last_balance = joint->balance;
}

static void refund(struct entity entity, enum direction dir, uint64_t cost)
{
    account_refund(&entity.accounts[JOINT_LEDGER], entity.shares, cost);
    if (entity.is_apart)
        account_refund(&entity.accounts[dir], entity.shares, cost);
}

static bool trails(struct entity entity, uint64_t cost)
{
    const struct node *const parent_node = entity.parent_node;
    const uint64_t rival = parent_node->last_winner == entity.id ? parent_node->rival_balance
                                                                 : parent_node->last_balance;

    return wrap_lead(rival, entity.accounts[JOINT_LEDGER].balance +
                                2 * account_step(cost, entity.shares)) >= 0;
}

static bool has_work(const struct node *node, enum direction dir)
{
    return node->requests[dir] != 0 || node->children[dir] != 0;
}

static void leave_heap(struct scheduler *scheduler, struct device *device, uint16_t class_id,
                       enum direction dir)
{
    struct node *const node = node_at(device, class_id);
    struct node *const parent = node_at(device, class_parent(scheduler, class_id));

    if (node->place[dir] == NODE_QUEUED)
        heap_remove(node_heap(device, &parent->children[dir]), link_of(class_id, dir));
    else if (node->place[dir] == NODE_PARKED)
        heap_remove(node_heap(device, &device->parked), link_of(class_id, dir));
    node->place[dir] = NODE_IDLE;
}

static void join_siblings(struct scheduler *scheduler, struct device *device, uint16_t class_id,
                          enum direction dir)
{
    struct node *const node = node_at(device, class_id);
    struct node *const parent = node_at(device, class_parent(scheduler, class_id));

    heap_insert(node_heap(device, &parent->children[dir]), link_of(class_id, dir),
                balance_of(as_child(scheduler, device, class_id), dir));
    node->place[dir] = NODE_QUEUED;
}

/* For a node whose balance has changed. */
static void reorder(struct scheduler *scheduler, struct device *device, uint16_t class_id)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (node_at(device, class_id)->place[dir] == NODE_QUEUED) {
            leave_heap(scheduler, device, class_id, dir);
            join_siblings(scheduler, device, class_id, dir);
        }
    }
}

/* Restores, from `class_id` upwards, the invariant that a node is in a heap exactly when it has
 * work that no limit below it holds back. */
static void update_path(struct scheduler *scheduler, struct device *device, uint16_t class_id,
                        enum direction dir, uint64_t now)
{
    FOR_EACH_ANCESTOR (id, scheduler, class_id) {
        struct node *const node = node_at(device, id);

        if (!has_work(node, dir)) {
            leave_heap(scheduler, device, id, dir);
        } else if (node->place[dir] == NODE_IDLE) {
            rejoin(as_child(scheduler, device, id), dir, now);
            reorder(scheduler, device, id);
            join_siblings(scheduler, device, id, dir);
        }
    }
}

/* Fills `path` from the class up to a child of the root, and returns its length. */
static size_t path_to_root(const struct scheduler *scheduler, uint16_t class_id,
                           uint16_t path[MAX_TREE_DEPTH])
{
    size_t length = 0;

    for (uint16_t id = checked_node(class_id); id != CLASS_ROOT && length < MAX_TREE_DEPTH;
         id = class_parent(scheduler, id))
        path[length++] = id;
    return length;
}

/* Those below a limit compete for it as well as for the disk, and pay for the scarcer. */
static uint64_t cost_below(struct scheduler *scheduler, uint16_t class_id,
                           const struct demand *demand, uint64_t cost)
{
    const enum direction dir = demand_direction(demand);

    if (!class_is_limited(scheduler, class_id, dir))
        return cost;

    const struct node *const node = node_at(device_at(scheduler, demand->device), class_id);
    const uint64_t time =
        max_u64(limits_duration(class_limits(scheduler, class_id), dir, demand->limited),
                limits_duration(node_limits(scheduler, node), dir, demand->limited));

    return max_u64(cost, min_u64(time, COST_MAX / TOKENS_PER_NS) * TOKENS_PER_NS);
}

void fair_queue_add(struct scheduler *scheduler, uint16_t slot, struct thread_queue *queue,
                    uint64_t now)
{
    const struct demand demand = request_at(scheduler, slot)->demand;
    const enum direction dir = demand_direction(&demand);
    struct device *const device = device_at(scheduler, demand.device);
    struct node *const node = node_at(device, demand.class_id);
    uint64_t cost = cost_in_accounts(device, &demand);
    uint64_t turn = node->turn_clock[dir];

    FOR_EACH_ANCESTOR (id, scheduler, demand.class_id)
        cost = cost_below(scheduler, id, &demand, cost);
    if (queue->key == demand_key(&demand))
        turn = wrap_max(turn, queue->next_turn);

    queue->next_turn = turn + cost;
    queue->key = demand_key(&demand);
    if (node->requests[dir] == 0)
        rejoin(as_itself(scheduler, device, demand.class_id), dir, now);
    heap_insert(request_heap(scheduler, node, dir), slot, turn);
    update_path(scheduler, device, demand.class_id, dir, now);
}

void fair_queue_remove(struct scheduler *scheduler, uint16_t slot, uint64_t now)
{
    const struct demand demand = request_at(scheduler, slot)->demand;
    const enum direction dir = demand_direction(&demand);
    struct device *const device = device_at(scheduler, demand.device);

    heap_remove(request_heap(scheduler, node_at(device, demand.class_id), dir), slot);
    update_path(scheduler, device, demand.class_id, dir, now);
}

/* A wake-up costs as much CPU as a small request, so a class over its own limit waits for a few of
 * those to fall due. Not where children or the other direction share the limit, and would take it
 * meanwhile. */
static uint64_t release_interval(struct scheduler *scheduler, const struct node *node,
                                 uint16_t class_id, enum direction dir)
{
    const struct limits *const limits = class_limits(scheduler, class_id);
    const struct ticket next = request_at(scheduler, node->requests[dir])->demand.limited;

    if (node->children[dir] != 0 || limits->config.rate[LIMIT_BPS] != UNLIMITED ||
        limits->config.rate[LIMIT_IOPS] != UNLIMITED ||
        next.bytes > MIN_PART / REQUESTS_PER_RELEASE)
        return 1;

    const uint64_t interval =
        REQUESTS_PER_RELEASE * min_u64(limits_duration(limits, dir, next), SECOND);

    return interval != 0 && interval <= limits->config.burst / RELEASES_PER_BURST ? interval : 1;
}

static void park(struct scheduler *scheduler, struct device *device, uint16_t class_id,
                 enum direction dir, uint64_t until, uint64_t now)
{
    leave_heap(scheduler, device, class_id, dir);
    heap_insert(node_heap(device, &device->parked), link_of(class_id, dir), until);
    node_at(device, class_id)->place[dir] = NODE_PARKED;
    update_path(scheduler, device, class_parent(scheduler, class_id), dir, now);
}

static bool park_if_over_limit(struct scheduler *scheduler, struct device *device,
                               uint16_t class_id, enum direction dir, uint64_t now)
{
    struct node *const node = node_at(device, class_id);

    if (!class_is_limited(scheduler, class_id, dir))
        return false;

    const uint64_t open_at = max_u64(limits_open_at(class_limits(scheduler, class_id), dir),
                                     limits_open_at(node_limits(scheduler, node), dir));

    if (open_at <= now)
        return false;

    const uint64_t interval = release_interval(scheduler, node, class_id, dir);

    park(scheduler, device, class_id, dir, divide_up(open_at, interval) * interval, now);
    return true;
}

static bool park_if_yielding(struct scheduler *scheduler, struct device *device, uint16_t class_id,
                             uint16_t slot, yield_function *opens_at, uint64_t now)
{
    const struct demand *const demand = &request_at(scheduler, slot)->demand;

    if (slot == 0 || !demand_yields(demand))
        return false;

    const uint64_t open_at = opens_at(scheduler, demand, now);

    if (open_at > now)
        park(scheduler, device, class_id, demand_direction(demand), open_at, now);
    return open_at > now;
}

/* The best in one direction of a node's children and its own requests. */
static struct entity first_entity(struct scheduler *scheduler, struct device *device,
                                  uint16_t class_id, enum direction dir)
{
    const struct entity own = as_itself(scheduler, device, class_id);
    const uint16_t child = own.parent_node->children[dir];

    if (child == 0)
        return own;

    const struct entity best_child = as_child(scheduler, device, link_class(child));
    const bool own_wins = own.parent_node->requests[dir] != 0 &&
                          wrap_lead(balance_of(own, dir), balance_of(best_child, dir)) <= 0;

    return own_wins ? own : best_child;
}

/* Who wins at a node, or CLASS_ROOT for its own requests. Narrows `directions` to those it won. */
static uint16_t choose(struct scheduler *scheduler, struct device *device, uint16_t class_id,
                       unsigned *directions)
{
    const struct node *const node = node_at(device, class_id);
    const bool may_read = (*directions & direction_bit(DIR_READ)) && has_work(node, DIR_READ);
    const bool may_write = (*directions & direction_bit(DIR_WRITE)) && has_work(node, DIR_WRITE);

    if (!may_read || !may_write) {
        const enum direction dir = may_read ? DIR_READ : DIR_WRITE;

        *directions &= direction_bit(dir);
        return first_entity(scheduler, device, class_id, dir).id;
    }

    const struct entity reader = first_entity(scheduler, device, class_id, DIR_READ);
    const struct entity writer = first_entity(scheduler, device, class_id, DIR_WRITE);

    if (reader.id == writer.id)
        return reader.id;
    if (wrap_lead(reader.accounts[JOINT_LEDGER].balance, writer.accounts[JOINT_LEDGER].balance) <=
        0) {
        *directions = direction_bit(DIR_READ);
        return reader.id;
    }
    *directions = direction_bit(DIR_WRITE);
    return writer.id;
}

static uint16_t next_own_request(const struct node *node, unsigned directions)
{
    const uint16_t read = directions & direction_bit(DIR_READ) ? node->requests[DIR_READ] : 0;
    const uint16_t write = directions & direction_bit(DIR_WRITE) ? node->requests[DIR_WRITE] : 0;

    return read != 0 && (write == 0 || node->reads_in_a_row < READ_TURNS) ? read : write;
}

/* One walk from the root. Returns false if it parked a class, and so must be repeated. */
static bool descend(struct scheduler *scheduler, struct device *device, yield_function *opens_at,
                    uint64_t now, uint16_t *winner)
{
    uint16_t class_id = CLASS_ROOT;
    unsigned directions = BOTH_DIRECTIONS;

    *winner = 0;
    for (size_t depth = 0; depth <= MAX_TREE_DEPTH && directions != 0; depth++) {
        const uint16_t child = choose(scheduler, device, class_id, &directions);

        if (child == CLASS_ROOT) {
            const uint16_t slot = next_own_request(node_at(device, class_id), directions);

            if (park_if_yielding(scheduler, device, class_id, slot, opens_at, now))
                return false;
            *winner = slot;
            break;
        }
        class_id = child;
        for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
            if (node_at(device, child)->place[dir] == NODE_QUEUED &&
                park_if_over_limit(scheduler, device, child, dir, now))
                return false;
        }
    }
    return true;
}

uint16_t fair_queue_winner(struct scheduler *scheduler, struct device *device,
                           yield_function *opens_at, uint64_t now)
{
    uint16_t winner = 0;

    for (size_t walk = 0; walk <= ARRAY_LENGTH(device->node_links); walk++) {
        if (descend(scheduler, device, opens_at, now, &winner))
            break;
    }
    return winner;
}

void fair_queue_charge(struct scheduler *scheduler, const struct demand *demand, uint64_t arrived,
                       uint64_t now)
{
    const enum direction dir = demand_direction(demand);
    struct device *const device = device_at(scheduler, demand->device);
    uint64_t cost = cost_in_accounts(device, demand);
    uint16_t path[MAX_TREE_DEPTH];

    for (size_t level = path_to_root(scheduler, demand->class_id, path); level-- > 0;) {
        const uint16_t id = path[level];
        struct node *const node = node_at(device, id);

        if (node->place[dir] != NODE_QUEUED)
            rejoin(as_child(scheduler, device, id), dir, now);
        charge(as_child(scheduler, device, id), dir, cost, now);
        reorder(scheduler, device, id);
        if (class_is_limited(scheduler, id, dir)) {
            limits_charge(class_limits(scheduler, id), dir, demand->limited, arrived, now);
            limits_charge(node_limits(scheduler, node), dir, demand->limited, arrived, now);
        }
        cost = cost_below(scheduler, id, demand, cost);
    }
    charge(as_itself(scheduler, device, demand->class_id), dir, cost, now);
}

void fair_queue_refund(struct scheduler *scheduler, const struct demand *unused)
{
    struct device *const device = device_at(scheduler, unused->device);
    uint64_t cost = cost_in_accounts(device, unused);
    uint16_t path[MAX_TREE_DEPTH];

    for (size_t level = path_to_root(scheduler, unused->class_id, path); level-- > 0;) {
        const uint16_t id = path[level];

        refund(as_child(scheduler, device, id), demand_direction(unused), cost);
        reorder(scheduler, device, id);
        cost = cost_below(scheduler, id, unused, cost);
    }
    refund(as_itself(scheduler, device, unused->class_id), demand_direction(unused), cost);
}

void fair_queue_serve(struct scheduler *scheduler, uint16_t slot, uint64_t now)
{
    const struct request *const request = request_at(scheduler, slot);
    const struct demand demand = request->demand;
    const enum direction dir = demand_direction(&demand);
    struct node *const node = node_at(device_at(scheduler, demand.device), demand.class_id);

    node->turn_clock[dir] = wrap_max(node->turn_clock[dir],
                                     heap_link_at(request_heap(scheduler, node, dir), slot)->key);
    node->reads_in_a_row =
        dir == DIR_READ ? (uint8_t)min_u64(node->reads_in_a_row + 1U, READ_TURNS) : 0;
    fair_queue_charge(scheduler, &demand, request->arrived, now);
    fair_queue_remove(scheduler, slot, now);
}

bool fair_queue_is_underserved(struct scheduler *scheduler, const struct demand *demand)
{
    struct device *const device = device_at(scheduler, demand->device);
    const uint64_t cost = cost_in_accounts(device, demand);

    FOR_EACH_ANCESTOR (id, scheduler, demand->class_id) {
        if (trails(as_child(scheduler, device, id), cost))
            return true;
    }
    return trails(as_itself(scheduler, device, demand->class_id), cost);
}

void fair_queue_unpark(struct scheduler *scheduler, struct device *device, uint64_t horizon,
                       uint64_t now)
{
    const struct heap parked = node_heap(device, &device->parked);

    for (size_t step = 0; step < parked.capacity; step++) {
        const uint16_t link = device->parked;

        if (link == 0 || heap_least_key(parked) > horizon)
            break;
        leave_heap(scheduler, device, link_class(link), link_direction(link));
        update_path(scheduler, device, link_class(link), link_direction(link), now);
    }
}

uint64_t fair_queue_next_unpark(struct device *device, uint16_t *slot)
{
    const enum direction dir = link_direction(device->parked);
    const struct node *node = node_at(device, link_class(device->parked));

    if (device->parked == 0)
        return NEVER;
    for (size_t depth = 0; depth < MAX_TREE_DEPTH && node->requests[dir] == 0; depth++)
        node = node_at(device, link_class(node->children[dir]));
    *slot = node->requests[dir];
    return heap_least_key(node_heap(device, &device->parked));
}

void fair_queue_reorder(struct scheduler *scheduler, struct device *device)
{
    for (uint16_t id = CLASS_ROOT + 1; id != TREE_SLOTS; id = next_node(scheduler, id))
        reorder(scheduler, device, id);
}

static void clear(const struct scheduler *scheduler, struct device *device)
{
    device->parked = 0;
    for (size_t id = 0; id < TREE_SLOTS; id = next_node(scheduler, id)) {
        for (size_t dir = 0; dir < DIRECTIONS; dir++) {
            device->nodes[id].children[dir] = 0;
            device->nodes[id].requests[dir] = 0;
            device->nodes[id].place[dir] = NODE_IDLE;
        }
    }
}

void fair_queue_rebuild(struct scheduler *scheduler, uint64_t now)
{
    const size_t span = request_span(scheduler);

    for (size_t index = 0; index < min_u64(scheduler->device_count, MAX_DEVICES); index++)
        clear(scheduler, device_at(scheduler, index));
    scheduler->busy_devices = 0;
    for (size_t slot = 1; slot < span; slot++) {
        if (request_phase(scheduler->requests[slot].state) != REQUEST_WAITING)
            continue;

        const struct demand demand = scheduler->requests[slot].demand;
        const enum direction dir = demand_direction(&demand);
        struct device *const device = device_at(scheduler, demand.device);
        const struct heap heap = request_heap(scheduler, node_at(device, demand.class_id), dir);

        heap_insert(heap, (uint16_t)slot, heap_link_at(heap, (uint16_t)slot)->key);
        update_path(scheduler, device, demand.class_id, dir, now);
        scheduler->busy_devices |= UINT64_C(1) << (demand.device % MAX_DEVICES);
    }
    scheduler->rebuilt_at = now;
}
