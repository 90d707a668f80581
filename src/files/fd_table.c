#include "files/fd_table.h"

#include "os/system.h"

#include <linux/magic.h>

struct fd_entry fd_low_entries[FD_BLOCK];
static _Atomic unsigned table_end;

_Atomic(struct fd_entry *) fd_blocks[FD_BLOCKS];

struct fd_entry *fd_find_or_add(int fd)
{
    const size_t block = (unsigned)fd / FD_BLOCK;
    unsigned end = table_end;

    if (block >= FD_BLOCKS)
        return NULL;
    if (fd_find(fd) == NULL) {
        struct fd_entry *const entries = os_map(sizeof fd_low_entries);
        struct fd_entry *none = NULL;

        if (entries != NULL && !atomic_compare_exchange_strong(&fd_blocks[block], &none, entries))
            os_unmap(entries, sizeof fd_low_entries);
    }
    while (end <= (unsigned)fd &&
           !atomic_compare_exchange_weak(&table_end, &end, (unsigned)fd + 1)) {
    }
    return fd_find(fd);
}

unsigned fd_table_end(void)
{
    return table_end;
}

static void reset(struct fd_entry *entry, uint32_t generations)
{
    struct fd_state state = entry->state;

    while (!atomic_compare_exchange_weak(
        &entry->state, &state,
        ((struct fd_state){.generation = (uint16_t)(state.generation + generations)}))) {
    }
}

void fd_reconsider(struct fd_entry *entry)
{
    reset(entry, 0);
}

void fd_forget(struct fd_entry *entry)
{
    if (entry->unflushed != 0) {
        entry->has_runs = false;
        entry->unplaced = entry->unflushed = 0;
    }
    if ((entry->scratch | entry->freshness | entry->last_own | (unsigned)entry->below) != 0) {
        entry->scratch = 0;
        entry->freshness = 0;
        entry->last_own = 0;
        entry->below = 0;
    }
    if (entry->fetched_end != 0) {
        entry->read_credit = entry->read_in_a_row = 0;
        entry->read_end = entry->fetched_end = 0;
    }
    reset(entry, 1);
}

/* A file that is open for reading in an overlay's lower layer can get another st_dev and st_ino
 * when anybody copies it up. Only a close and an open that both escaped our hooks look the same. */
static bool may_be_copied_up(int fd, struct fd_state state, const struct stat *status)
{
    return (state.flags & (FD_ON_OVERLAY | FD_WRITABLE)) == FD_ON_OVERLAY &&
           fd_state_of(fd_find(fd)).generation == state.generation && S_ISREG(status->st_mode) &&
           (os_syscall(SYS_fcntl, fd, F_GETFL) & O_ACCMODE) == O_RDONLY &&
           os_file_system_type(fd) == OVERLAYFS_SUPER_MAGIC;
}

bool fd_is_same_file(int fd, struct fd_state state, uint64_t identity, struct stat *status)
{
    return os_fstat(fd, status) == 0 &&
           (os_file_identity(status) == identity || may_be_copied_up(fd, state, status));
}

void fd_unpin(struct fd_entry *entry)
{
    uint32_t pins = entry->pins;

    /* A fork in a signal handler clears the count under the call that it interrupted. */
    while (pins > 0 && !atomic_compare_exchange_weak(&entry->pins, &pins, pins - 1)) {
    }
}

void fd_table_after_fork(void)
{
    FOR_EACH_FD (fd, entry, 0, UINT_MAX) {
        if (entry->pins != 0 || entry->closers != 0)
            entry->pins = entry->closers = 0;
    }
}
