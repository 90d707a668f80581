/* What we know of each descriptor. Reading it takes no lock.
 *
 * An entry is only a cache: it is filled on first use, and forgetting it is always safe. A close
 * that we miss leaves it stale, so nothing that could harm another file trusts it without comparing
 * `identity`. */
#ifndef RWSCHED_FILES_FD_TABLE_H
#define RWSCHED_FILES_FD_TABLE_H

#include "core/units.h"

#include <limits.h>
#include <stdatomic.h>
#include <sys/stat.h>

enum fd_flag {
    FD_PASSES = 1 << 0,    /* never scheduled */
    FD_SCHEDULED = 1 << 1, /* with neither of these, nothing is known */
    FD_READABLE = 1 << 2,
    FD_WRITABLE = 1 << 3,
    FD_DIRECT = 1 << 4,
    FD_SYNCHRONOUS = 1 << 5,
    FD_COUNTED = 1 << 6, /* STORAGE_COUNTED */
    FD_EVENTFD = 1 << 7, /* the kernel has accepted it for AIO notices */
    FD_ON_OVERLAY = 1 << 8,
    FD_APPENDS = 1 << 9,
    FD_IN_MEMORY = 1 << 10,
    FD_STATUS_FLAGS = FD_READABLE | FD_WRITABLE | FD_DIRECT | FD_SYNCHRONOUS | FD_APPENDS,
};

struct fd_state {
    uint16_t generation; /* changes when the number is closed */
    uint16_t plan;
    uint16_t flags;
    uint16_t device;
};

struct fd_entry {
    _Atomic struct fd_state state;
    _Atomic uint64_t identity;
    _Atomic uint32_t pins;    /* requests of ours that still need this number to name this file */
    _Atomic uint32_t closers; /* threads waiting for those to go */
    _Atomic uint32_t flags_seen;   /* the count of F_SETFL calls when its flags were read */
    _Atomic uint16_t chosen_class; /* by the program; 0 if none */

    _Atomic uint8_t lock; /* for files/locks.h */

    /* For cache/writeback.h. */
    _Atomic bool has_runs;
    _Atomic uint32_t unplaced;  /* bytes written just before the file offset, and in no run yet */
    _Atomic uint32_t unflushed; /* bytes written since the program's last flush */

    /* For cache/scratch.h and cache/pool.h. */
    _Atomic uint32_t spared_since; /* seconds */
    _Atomic int below;             /* our descriptor; 0 if not looked for, or -1 */
    _Atomic uint8_t scratch;

    /* For cache/dropping.h: a bit for each page that is ours, from the first to the last. */
    _Atomic uint8_t freshness;
    _Atomic(_Atomic uint64_t *) own_pages;
    _Atomic uint64_t first_own;
    _Atomic uint64_t last_own; /* plus 1; 0 if there are none */
    _Atomic uint64_t fresh_from;

    /* For cache/readahead.h. */
    _Atomic uint32_t read_credit; /* bytes that may be read at the file offset without a thought */
    _Atomic uint32_t read_in_a_row;
    _Atomic uint64_t read_end;
    _Atomic uint64_t fetched_end;
};

enum {
    FD_BLOCK = 4096,
    FD_BLOCKS = 4096,
};

extern struct fd_entry fd_low_entries[FD_BLOCK] __attribute__((visibility("hidden")));
extern _Atomic(struct fd_entry *) fd_blocks[FD_BLOCKS]; /* of the higher ones */

/* NULL if no descriptor near this one has been used. */
static inline struct fd_entry *fd_find(int fd)
{
    const size_t block = (unsigned)fd / FD_BLOCK;

    if (block == 0)
        return &fd_low_entries[fd];

    struct fd_entry *const entries =
        block < FD_BLOCKS ? atomic_load_explicit(&fd_blocks[block], memory_order_acquire) : NULL;

    return entries != NULL ? &entries[(unsigned)fd % FD_BLOCK] : NULL;
}

static inline struct fd_state fd_state_of(struct fd_entry *entry)
{
    return atomic_load_explicit(&entry->state, memory_order_acquire);
}

/* The whole cost of a call that is passed through. */
static inline bool fd_passes(int fd)
{
    struct fd_entry *const entry = fd_find(fd);

    return entry != NULL && (fd_state_of(entry).flags & FD_PASSES) != 0;
}

/* NULL if the number is out of range or memory is short. */
struct fd_entry *fd_find_or_add(int fd);

/* No entry at or above this has been used. */
unsigned fd_table_end(void);

/* Goes through the entries that there are from `first` to `last`. `break` acts as `continue`. */
#define FOR_EACH_FD(fd, entry, first, last)                                                        \
    for (int fd = (int)(first); (unsigned)fd <= (last) && (unsigned)fd < fd_table_end(); fd++)     \
        for (struct fd_entry *entry = fd_find(fd); entry != NULL; entry = NULL)

/* The file is the same, but its flags or the rules have changed. */
void fd_reconsider(struct fd_entry *entry);

/* The number no longer names the same file. */
void fd_forget(struct fd_entry *entry);

/* Whether the number still names the open file that it named with this state and identity. Asks the
 * kernel, and fills in `status`. */
bool fd_is_same_file(int fd, struct fd_state state, uint64_t identity, struct stat *status);

/* For a request that has counted itself in `pins`. */
void fd_unpin(struct fd_entry *entry);

void fd_table_after_fork(void);

#endif
