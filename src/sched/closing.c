#include "sched/closing.h"

#include "process/holders.h"
#include "process/process.h"
#include "sched/call.h"
#include "sched/page_cache.h"
#include "sched/waiting.h"

#define POLL_INTERVAL (200 * MICROSECOND)

/* A pin that outlasts this many polls belongs to a thread stuck in the kernel, which has the file
 * already, or in a signal handler, which finds the number gone when it returns. */
enum {
    MAX_POLLS = 10000,
};

static void drain(int fd, struct fd_entry *entry)
{
    if (entry->pins == 0 || process_is_vfork_child())
        return;
    call_give_up_descriptor(entry);
    entry->closers++;
    waiting_wake_sleepers();
    for (unsigned poll = 0; poll < MAX_POLLS && holders_dispatch_fd(fd) && entry->pins != 0; poll++)
        os_sleep(POLL_INTERVAL);
    entry->closers--;
}

static void for_each_entry(unsigned first, unsigned last, void (*visit)(int, struct fd_entry *))
{
    const unsigned end = (unsigned)min_u64((uint64_t)last + 1, fd_table_end());

    for (unsigned fd = first; fd < end; fd++) {
        struct fd_entry *const entry = fd_find((int)fd);

        if (entry != NULL)
            visit((int)fd, entry);
    }
}

static void forget(int fd, struct fd_entry *entry)
{
    (void)fd;
    if ((entry->pins != 0 || entry->chosen_class != 0) && process_is_vfork_child())
        return;
    fd_forget(entry);
}

static void prepare(int fd, struct fd_entry *entry)
{
    drain(fd, entry);
    page_cache_start_writeback(fd, entry);
    forget(fd, entry);
    if (entry->chosen_class != 0 && !process_is_vfork_child())
        entry->chosen_class = 0;
}

void closing_begin(unsigned first, unsigned last)
{
    for_each_entry(first, last, prepare);
}

/* Another thread may have looked at the file between closing_begin and the close. If instead it has
 * opened a new one under that number, the entry must keep its generation. */
static void reconsider(int fd, struct fd_entry *entry)
{
    if (fd_state_of(entry).flags != 0 && os_fd_identity(fd) != entry->identity)
        forget(fd, entry);
}

void closing_end(unsigned first, unsigned last)
{
    for_each_entry(first, last, reconsider);
}

void closing_dispatch_held(int fd)
{
    struct fd_entry *const entry = fd_find(fd);

    if (entry != NULL && entry->pins != 0 && !process_is_vfork_child())
        holders_dispatch_fd(fd);
}
