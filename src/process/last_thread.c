#include "process/last_thread.h"

#include "os/system.h"
#include "process/holders.h"

#include <limits.h>
#include <pthread.h>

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
