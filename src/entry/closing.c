#include "entry/closing.h"

#include "cache/disk_cache.h"
#include "cache/dropping.h"
#include "cache/pool.h"
#include "cache/tails.h"
#include "cache/writeback.h"
#include "call/call.h"
#include "call/waiting.h"
#include "files/locks.h"
#include "os/reopen.h"
#include "process/guest.h"
#include "process/holders.h"
#include "process/process.h"

#include <unistd.h>

static void drain(int fd, struct fd_entry *entry, unsigned last)
{
    if (entry->pins == 0 || process_is_vfork_child())
        return;
    call_give_up_descriptor(entry);
    entry->closers++;
    for (unsigned polls = 0; (holder == NULL || holder->before_close(fd, last)) &&
                             entry->pins != 0 && waiting_for_other_thread(&polls);) {
    }
    entry->closers--;
}

static void for_each_entry(unsigned first, unsigned last,
                           void (*visit)(int, struct fd_entry *, unsigned))
{
    const unsigned end = (unsigned)min_u64((uint64_t)last + 1, fd_table_end());

    for (unsigned fd = first; fd < end; fd++) {
        struct fd_entry *const entry = fd_find((int)fd);

        if (entry != NULL)
            visit((int)fd, entry, last);
    }
}

static void forget(struct fd_entry *entry)
{
    if ((entry->pins != 0 || entry->chosen_class != 0) && process_is_vfork_child())
        return;
    fd_forget(entry);
}

static void leave_cache(int fd, struct fd_entry *entry)
{
    writeback_before_close(fd, entry);
    dropping_before_close(fd, entry);

    const int below = pool_release(entry);

    if (below >= 0) {
        dropping_before_close(below, fd_find(below));
        disk_cache_before_close(below);
        fd_forget(fd_find(below));
        reopen_close(below);
    }
}

static void prepare(int fd, struct fd_entry *entry, unsigned last)
{
    drain(fd, entry, last);
    leave_cache(fd, entry);
    disk_cache_before_close(fd);
    locks_before_close(fd, entry, false);
    forget(entry);
    if (entry->chosen_class != 0 && !process_is_vfork_child())
        entry->chosen_class = 0;
}

void closing_begin(unsigned first, unsigned last)
{
    for_each_entry(first, last, prepare);
}

/* Another thread may have looked at the file between closing_begin and the close. If instead it has
 * opened a new one under that number, the entry must keep its generation. */
static void reconsider(int fd, struct fd_entry *entry, unsigned last)
{
    (void)last;
    if (fd_state_of(entry).flags != 0 && os_fd_identity(fd) != entry->identity)
        forget(entry);
}

void closing_end(unsigned first, unsigned last)
{
    for_each_entry(first, last, reconsider);
}

int closing_range(int (*next)(unsigned, unsigned, int), unsigned first, unsigned last, int flags)
{
    unsigned spared;
    int result = 0;

    if ((unsigned)flags & CLOSE_RANGE_CLOEXEC)
        return next(first, last, flags);
    closing_begin(first, last);
    if (!guest_fd_within(first, last, &spared)) {
        result = next(first, last, flags);
    } else {
        if (first < spared)
            result = next(first, spared - 1, flags);
        if (result == 0 && spared < last)
            result = next(spared + 1, last, flags);
    }
    closing_end(first, last);
    return result;
}

static void await_calls(int fd, struct fd_entry *entry, unsigned last)
{
    if (fd_state_of(entry).flags & FD_SCHEDULED)
        drain(fd, entry, last);
}

void closing_dispatch_everything(void)
{
    holder->notify(HOLDER_DISPATCH_ALL);
    for_each_entry(0, UINT_MAX, await_calls);
}

static void write_back(int fd, struct fd_entry *entry, unsigned last)
{
    (void)last;
    leave_cache(fd, entry);
    locks_before_close(fd, entry, true);
}

void closing_before_exit(void)
{
    for_each_entry(0, UINT_MAX, write_back);
    tails_before_exit();
}
