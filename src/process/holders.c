#include "process/holders.h"

enum {
    FILE_BUCKETS = 251,
};

_Atomic uint32_t holders_request_count;

static struct holder *first;
static _Atomic uint32_t requests_by_file[FILE_BUCKETS];

void holders_register(struct holder *holder)
{
    holder->next = first;
    first = holder;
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

bool holders_before_close(int fd, unsigned last)
{
    bool is_done = true;

    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        is_done &= holder->before_close(fd, last);
    return is_done;
}

void holders_dispatch_all(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->dispatch_all();
}

void holders_main_thread_ended(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->main_thread_ended();
}

void holders_before_access(const struct file_access *access)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->before_access(access);
}

void holders_end_threads(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->end_threads();
}

void holders_start_threads(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->start_threads();
}

void holders_after_fork(void)
{
    for (size_t i = 0; i < FILE_BUCKETS && holders_hold_anything(); i++)
        requests_by_file[i] = 0;
    holders_request_count = 0;
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->after_fork();
}
