#include "files/locks.h"

#include "process/bus_error.h"
#include "process/process.h"

static _Atomic uint32_t own_locks;
static _Atomic pid_t locker; /* a child of a fork inherits our notes, and not the locks */

static _Atomic uint32_t *count(void)
{
    bus_error_unblock();
    return process.ledger != NULL ? &process.ledger->locks : &own_locks;
}

void locks_note(int fd, enum lock_kind kind)
{
    struct fd_entry *const entry = process_is_active() ? fd_find_or_add(fd) : NULL;

    if (entry == NULL)
        return;
    if (locker != process.pid) {
        FOR_EACH_FD (other, inherited, 0, locker != 0 ? UINT_MAX : 0)
            inherited->lock = LOCK_NONE;
        locker = process.pid;
    }

    const bool was_held = atomic_exchange(&entry->lock, (uint8_t)kind) != LOCK_NONE;

    if (kind != LOCK_NONE && !was_held)
        ++*count();
    else if (kind == LOCK_NONE && was_held && *count() != 0)
        --*count();
}

void locks_before_close(int fd, struct fd_entry *entry, bool is_exit)
{
    if (entry->lock != LOCK_NONE && !(is_exit && entry->lock == LOCK_OF_FILE))
        locks_note(fd, LOCK_NONE);
}

bool locks_are_held(void)
{
    return *count() != 0;
}
