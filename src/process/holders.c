#include "process/holders.h"

#include "process/process.h"

enum {
    FILE_BUCKETS = 251,
};

_Atomic uint32_t holders_request_count;

const struct holder *holder;
static _Atomic uint32_t requests_by_file[FILE_BUCKETS];

void holders_dispatch_all(void)
{
    if (process_is_active() && !process_is_vfork_child())
        holder->notify(HOLDER_DISPATCH_ALL);
}

void holders_count_request(uint64_t identity, bool is_held)
{
    const uint32_t change = is_held ? 1 : UINT32_MAX;

    requests_by_file[identity % FILE_BUCKETS] += change;
    holders_request_count += change;
}

bool holders_may_hold(uint64_t identity)
{
    return requests_by_file[identity % FILE_BUCKETS] != 0;
}

void holders_after_fork(void)
{
    for (size_t i = 0; i < FILE_BUCKETS && holders_hold_anything(); i++)
        requests_by_file[i] = 0;
    holders_request_count = 0;
}
