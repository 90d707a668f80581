#include "sched/gather.h"

#include "domain/shared.h"
#include "os/filter.h"
#include "os/log.h"
#include "process/process.h"
#include "sched/pieces.h"

#include <string.h>

/* Each syncfs also commits the journal, which smaller batches would mostly consist of. */
#define LEAST_BATCH (512 * KIB)
#define UNYIELDING_BATCH (4 * MIB)

/* Files that come more slowly than a batch in this time are left to the kernel. */
#define LONGEST_GATHERING (2 * SECOND)

#define SLOW_SYNC (100 * MILLISECOND)
#define PAUSE (10 * SECOND)

enum {
    PIECES_PER_BATCH = 8,
    SLOW_SYNCS_TO_PAUSE = 2,
    ERRNO_BITS = 12,
};

static struct gathering *gathering_of(const struct route *route)
{
    return &process.domain.region->gatherings[route->state.device % MAX_DEVICES];
}

bool gather_is_on(const struct route *route)
{
    return gathering_of(route)->paused_until - quick_now() > PAUSE &&
           filter_allows(SYS_syncfs, route->fd);
}

static uint64_t file_system_of(int fd)
{
    struct stat status = {0};

    os_fstat(fd, &status);
    return (uint64_t)status.st_dev << ERRNO_BITS;
}

void gather_write(const struct route *route, int fd)
{
    struct gathering *const gathering = gathering_of(route);
    const uint64_t began = os_now();
    const long result = os_syscall(SYS_syncfs, fd);
    const uint64_t now = os_now();

    if (result < 0) {
        process.domain.region->sync_error = file_system_of(fd) | (uint64_t)-result;
        WARN_ONCE("the file system reports that a write has failed: %s; check the disk",
                  strerrordesc_np((int)-result));
    }
    gathering->began = now;
    if (now - began < SLOW_SYNC)
        gathering->slow_in_a_row = 0;
    else if (++gathering->slow_in_a_row >= SLOW_SYNCS_TO_PAUSE)
        gathering->paused_until = now + PAUSE;
}

bool gather_is_due(struct call *call, uint64_t bytes)
{
    struct gathering *const gathering = gathering_of(&call->route);
    const bool yields = route_class_has(&call->route, CLASS_FLOODS_YIELD);
    const uint64_t batch =
        yields
            ? max_u64(LEAST_BATCH, (uint64_t)PIECES_PER_BATCH * pieces_stride(&call->route).piece)
            : UNYIELDING_BATCH;
    const uint64_t now = quick_now();

    if (now > gathering->began + LONGEST_GATHERING) {
        gathering->bytes = 0;
        gathering->began = now;
    }

    uint64_t total = atomic_fetch_add(&gathering->bytes, bytes) + bytes;

    if (total < batch || !atomic_compare_exchange_strong(&gathering->bytes, &total, 0))
        return false;
    if (yields)
        pieces_await(call, batch);
    return !call_is_urgent(call);
}

int gather_take_error(int fd)
{
    if (!process_is_active())
        return 0;

    const struct domain *const domain = &process.domain;
    uint64_t error = domain->region->sync_error;
    const uint64_t number = error % (1U << ERRNO_BITS);

    /* Another user must not be able to fail our calls. */
    return error != 0 && error - number == file_system_of(fd) &&
                   (!domain->is_shared || shared_has_one_user(domain, process.domain_path)) &&
                   atomic_compare_exchange_strong(&domain->region->sync_error, &error, 0)
               ? (int)number
               : 0;
}
