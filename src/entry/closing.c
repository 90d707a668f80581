#include "entry/closing.h"

#include "cache/disk_cache.h"
#include "cache/dropping.h"
#include "cache/pool.h"
#include "cache/writeback.h"
#include "call/call.h"
#include "call/waiting.h"
#include "files/locks.h"
#include "os/reopen.h"
#include "process/guest.h"
#include "process/holders.h"
#include "process/process.h"

#include <errno.h>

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

void closing_begin(unsigned first, unsigned last)
{
    FOR_EACH_FD (fd, entry, first, last) {
        if (classify_is_parents(entry))
            continue;
        drain(fd, entry, last);
        leave_cache(fd, entry);
        disk_cache_before_close(fd);
        locks_before_close(fd, entry, false);
        fd_forget(entry);
        if (entry->chosen_class != 0)
            entry->chosen_class = 0;
    }
}

/* Another thread may have looked at the file between closing_begin and the close. If instead it has
 * opened a new one under that number, the entry must keep its generation. */
void closing_end(unsigned first, unsigned last)
{
    FOR_EACH_FD (fd, entry, first, last) {
        if (fd_state_of(entry).flags != 0 && os_fd_identity(fd) != entry->identity &&
            !classify_is_parents(entry))
            fd_forget(entry);
    }
}

bool closing_refuses(int fd)
{
    const bool is_ours = guest_fd_within((unsigned)fd, (unsigned)fd, &(unsigned){0});

    if (is_ours)
        errno = EBADF;
    return is_ours;
}

int closing_range(struct next_call call)
{
    const unsigned first = (unsigned)call.words[0];
    const unsigned last = (unsigned)call.words[1];
    unsigned spared;
    int result = 0;

    if ((unsigned)call.words[2] & CLOSE_RANGE_CLOEXEC)
        return (int)next_call(&call);
    closing_begin(first, last);
    if (guest_fd_within(first, last, &spared)) {
        call.words[1] = spared - 1;
        result = first < spared ? (int)next_call(&call) : 0;
        call.words[0] = spared + 1;
        call.words[1] = last;
        result = result == 0 && spared < last ? (int)next_call(&call) : result;
    } else {
        result = (int)next_call(&call);
    }
    closing_end(first, last);
    return result;
}

void closing_dispatch_everything(void)
{
    holder->notify(HOLDER_DISPATCH_ALL);
    FOR_EACH_FD (fd, entry, 0, UINT_MAX) {
        if (fd_state_of(entry).flags & FD_SCHEDULED)
            drain(fd, entry, UINT_MAX);
    }
}

void closing_before_exit(void)
{
    FOR_EACH_FD (fd, entry, 0, UINT_MAX) {
        if (classify_is_parents(entry))
            continue;
        leave_cache(fd, entry);
        locks_before_close(fd, entry, true);
    }
    tails_before_exit();
}
