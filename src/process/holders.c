#include "process/holders.h"

#include "os/system.h"
#include "process/process.h"

#include <limits.h>
#include <pthread.h>

enum {
    FILE_BUCKETS = 251,
};

_Atomic uint32_t holders_request_count;
const struct holder *holder;
static _Atomic uint32_t requests_by_file[FILE_BUCKETS];
static _Atomic bool main_has_ended;
static _Atomic unsigned helpers;

void last_thread_note_end_of_main(void)
{
    main_has_ended = true;
    holder->notify(HOLDER_MAIN_THREAD_ENDS);
}

static void destroy_key(void *unused)
{
    (void)unused;
    last_thread_note_end_of_main();
}

void last_thread_start(void)
{
    static pthread_key_t key;
    static bool has_key;

    main_has_ended = false;
    helpers = 0;
    has_key = has_key || pthread_key_create(&key, destroy_key) == 0;
    if (has_key)
        pthread_setspecific(key, &key);
}

void last_thread_count_helper(bool is_running)
{
    helpers += is_running ? 1 : UINT_MAX;
}

bool last_thread_main_has_ended(void)
{
    return main_has_ended;
}

bool last_thread_only_main_remains(void)
{
    struct stat tasks;

    /* A directory has two links, and one for each that is in it. The helpers are counted second,
     * since one that ends in between must not hide a thread of the program's. */
    const bool is_known = os_stat("/proc/self/task", &tasks) == 0;

    return is_known && tasks.st_nlink == 3 + helpers;
}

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
