#include "sched/page_cache.h"

#include "process/process.h"
#include "sched/counting.h"
#include "sched/split.h"

#include <sys/resource.h>

#define BLOCK UINT64_C(512)

/* A call that takes this long may have touched the disk. */
#define SLOW_CALL (15 * MICROSECOND)
#define SAMPLE_EVERY (256 * KIB)
#define SAMPLE_HITS_EVERY (2 * MIB)

/* More than readahead fetches. The rest of a larger count came from page faults. */
#define MAX_READAHEAD (32 * MIB)

/* The kernel counts a whole large folio when its first byte is dirtied. */
#define MAX_DIRTIED_AHEAD (4 * MIB)

/* Neighbouring pages reach the disk in requests of about this size. */
#define MERGED_REQUEST (512 * KIB)

struct meter {
    uint32_t key; /* of the demand that the counter is being read for; 0 if none */
    uint32_t seeks;
    uint64_t counter;
    uint64_t unsampled; /* bytes since the counter was read; for writes, the most they can dirty */
    uint64_t dirtied_ahead;
    int64_t next_offset;
    struct route_pairs pairs; /* kept, since looking them up costs a hit a TLB miss */
    bool is_new;
};

static THREAD_LOCAL struct meter meters[DIRECTIONS];

uint64_t page_cache_thread_total(enum direction dir)
{
    struct rusage usage = {0};

    os_syscall(SYS_getrusage, RUSAGE_THREAD, (long)&usage);
    return (uint64_t)(dir == DIR_READ ? usage.ru_inblock : usage.ru_oublock) * BLOCK;
}

void page_cache_forget(void)
{
    meters[DIR_READ].key = 0;
    meters[DIR_WRITE].key = 0;
}

void page_cache_before(const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});
    struct meter *const meter = &meters[route->dir];

    if (route->class_id == CLASS_BYPASS || !route_has(route, FD_COUNTED))
        meter->key = 0;
    else if (meter->key != demand_key(&demand))
        *meter = (struct meter){
            .key = demand_key(&demand),
            .counter = page_cache_thread_total(route->dir),
            .pairs = route_pairs(route),
            .is_new = true,
        };
}

HOT bool page_cache_is_metering(const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});
    const struct meter *const meter = &meters[DIR_READ];

    return meter->key == demand_key(&demand) && !meter->is_new && route_has(route, FD_COUNTED) &&
           !scheduler_is_limited(process_scheduler(), &demand);
}

HOT bool page_cache_count_hit(const struct route *route, const struct outcome *outcome)
{
    const struct demand demand = route_demand(route, (struct ticket){0});
    struct meter *const meter = &meters[DIR_READ];

    if (outcome->disk_time >= SLOW_CALL || meter->unsampled + outcome->bytes >= SAMPLE_HITS_EVERY ||
        meter->key != demand_key(&demand))
        return false;
    meter->unsampled += outcome->bytes;
    counters_record(meter->pairs.everyones, DIR_READ, outcome);
    if (meter->pairs.own != NULL)
        counters_record(meter->pairs.own, DIR_READ, outcome);
    return true;
}

static void note_io(struct meter *meter, enum direction dir, const struct buffered_io *io)
{
    const bool seeks = io->offset != SHARED_OFFSET && io->offset != meter->next_offset;

    meter->seeks += seeks;
    meter->next_offset = io->offset + (int64_t)io->bytes;
    if (dir == DIR_WRITE && seeks)
        meter->unsampled += divide_up((uint64_t)io->offset % PAGE + io->bytes, PAGE) * PAGE;
    else
        meter->unsampled += io->bytes;
}

static void sample(struct meter *meter, enum direction dir, struct demand *owed)
{
    const uint64_t counter = page_cache_thread_total(dir);
    const uint64_t counted = subtract_or_zero(counter, meter->counter);
    uint64_t bytes = min_u64(counted, meter->unsampled + MAX_READAHEAD);

    if (dir == DIR_WRITE) {
        bytes = min_u64(meter->dirtied_ahead + counted, meter->unsampled);
        meter->dirtied_ahead = min_u64(meter->dirtied_ahead + counted - bytes, MAX_DIRTIED_AHEAD);
    }
    bytes = min_u64(bytes, MAX_TRANSFER);

    const uint64_t seeks = dir == DIR_READ ? counted != 0 : min_u64(meter->seeks, bytes / PAGE);

    owed->disk = (struct ticket){(uint32_t)bytes, (uint32_t)(seeks + bytes / MERGED_REQUEST)};
    owed->limited = (struct ticket){(uint32_t)bytes, bytes != 0 && (counted != 0 || bytes >= PAGE)};
    meter->counter = counter;
    meter->unsampled = 0;
    meter->seeks = 0;
    meter->is_new = false;
}

struct demand page_cache_after(const struct route *route, struct buffered_io *io)
{
    const struct ticket asked = {(uint32_t)min_u64(io->bytes, MAX_TRANSFER), io->bytes != 0};
    struct demand owed = route_demand(route, (struct ticket){0});
    struct meter *const meter = &meters[route->dir];

    if (route->class_id == CLASS_BYPASS)
        return owed;
    if (!route_has(route, FD_COUNTED))
        return route_demand(route, asked);

    const bool is_limited = scheduler_is_limited(process_scheduler(), &owed);

    /* A signal handler may have used the meter for another class since page_cache_before. */
    if (meter->key == demand_key(&owed)) {
        note_io(meter, route->dir, io);
        if (is_limited || meter->is_new || io->duration >= SLOW_CALL ||
            meter->unsampled >= SAMPLE_EVERY) {
            sample(meter, route->dir, &owed);
            io->dirtied_nothing = io->bytes >= MIN_PART && owed.disk.bytes == 0;
        }
    }
    if (is_limited && route_class_has(route, CLASS_CHARGES_HITS))
        owed.limited = asked;
    return owed;
}
