/* From a descriptor and a call to a device and a class. */
#ifndef RWSCHED_FILES_CLASSIFY_H
#define RWSCHED_FILES_CLASSIFY_H

#include "domain/region.h"
#include "files/fd_table.h"
#include "files/plan.h"
#include "os/system.h"
#include "process/process.h"

enum {
    NO_DESCRIPTOR = -1,
};

struct route {
    struct fd_entry *entry;
    int fd; /* or NO_DESCRIPTOR, for a route that can only be paid on */
    struct fd_state state;
    uint16_t class_id;
    uint16_t node; /* in the fair queue: the class, or the job's cap in it */
    uint8_t lane;  /* the device that schedules it; counters go by state.device */
    uint8_t class_flags;
    enum direction dir;
};

/* The class that this thread has chosen for itself, or 0. */
extern THREAD_LOCAL uint16_t thread_chosen_class;

void classify_start(void);
void classify_after_fork(void);

/* Takes up the domain's rules, if they have changed. */
void classify_follow_rules(void);

/* Fills in all but the class and direction. Returns false if calls on `fd` pass through. */
bool classify_file(int fd, struct route *route);

/* As classify_file, for metadata: that of `name` in a directory, or with NULL that of the file
 * itself. The descriptor may be O_PATH, and the route does not need it. */
bool classify_place(int fd, const char *name, struct route *route);

/* The same for a path, as openat takes it, or NULL for the descriptor itself. */
bool classify_path(int at, const char *path, struct route *route);

/* A route for a file that was classified so, and has no descriptor now. */
struct route route_detached(struct fd_state state);

/* Completes the route. Returns false if the descriptor is not open for the operation. */
bool classify_call(struct route *route, enum operation operation, uint64_t size);

/* Both of those. */
static inline bool classify(int fd, enum operation operation, uint64_t size, struct route *route)
{
    return classify_file(fd, route) && classify_call(route, operation, size);
}

static inline enum operation operation_of(enum direction dir)
{
    return dir == DIR_READ ? OP_READ : OP_WRITE;
}

/* For the hooks that make descriptors. They return `fd`, which may be a failure. */
int classify_opened(int fd, int directory_fd, const char *path);
int classify_duplicated(int fd, int original);

void classify_flags_changed(int fd);
void classify_root_changed(void);

/* Asks the kernel whether the number still names the file that was classified. */
bool route_is_current(const struct route *route, struct stat *status);

static inline bool route_has(const struct route *route, enum fd_flag flag)
{
    return (route->state.flags & flag) != 0;
}

static inline bool route_class_has(const struct route *route, enum class_flag flag)
{
    return (route->class_flags & flag) != 0;
}

/* Whether the call itself goes to the disk, rather than to the page cache. */
static inline bool route_reaches_disk(const struct route *route)
{
    return route_has(route, FD_DIRECT) ||
           (route->dir == DIR_WRITE && route_has(route, FD_SYNCHRONOUS));
}

/* In place: to copy a demand just after its fields were stored stalls the processor for 15 ns. */
static inline void route_fill_demand(const struct route *route, struct ticket ticket,
                                     bool reaches_disk, struct demand *demand)
{
    *demand = (struct demand){0};
    demand->disk = demand->limited = ticket;
    demand->class_id = route->node;
    demand->device = route->lane;
    demand->is_write = route->dir == DIR_WRITE;
    if (route_class_has(route, CLASS_YIELDS))
        demand->yielding = reaches_disk ? YIELD_REQUEST : YIELD_ELSEWHERE;
}

static inline struct demand route_demand(const struct route *route, struct ticket ticket)
{
    struct demand demand;

    route_fill_demand(route, ticket, route_reaches_disk(route), &demand);
    return demand;
}

/* For I/O that has happened, or whose start waits for room by itself. */
static inline struct demand demand_as_debt(struct demand demand)
{
    demand.is_debt = true;
    if (demand.yielding != YIELD_NONE)
        demand.yielding = YIELD_ELSEWHERE;
    return demand;
}

/* Whether this is a vfork child, whose closes and opens must leave what its parent has noted. */
bool classify_is_parents(const struct fd_entry *entry);

static inline bool route_is_limited(const struct route *route)
{
    return class_is_limited(process_scheduler(), route->node, route->dir);
}

/* Whether its class has a limit, or may have to yield. */
static inline bool route_is_paced(const struct route *route)
{
    return route_class_has(route, CLASS_FLOODS_YIELD) || route_is_limited(route);
}

/* The demand_key of every demand on this route. */
static inline uint32_t route_key(const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});

    return demand_key(&demand);
}

#endif
