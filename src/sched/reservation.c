#include "sched/reservation.h"

#include "sched/waiting.h"

#define ANY_FILE UINT64_C(0)

enum {
    SLOTS = 64,
};

struct reservation_slot {
    _Atomic uint64_t identity; /* 0 while it is free */
    _Atomic uint32_t uses;
    _Atomic bool is_awaited;
};

_Atomic uint32_t reservation_count;

static struct reservation_slot slots[SLOTS];
static THREAD_LOCAL struct reservation *volatile own;

static bool take_slot(struct reservation *reservation, uint64_t identity)
{
    for (size_t i = 0; i < SLOTS; i++) {
        uint64_t free_slot = 0;

        if (atomic_compare_exchange_strong(&slots[i].identity, &free_slot, identity)) {
            slots[i].is_awaited = false;
            reservation->slot = &slots[i];
            reservation_count++;
            return true;
        }
    }
    return false;
}

bool reservation_begin(struct reservation *reservation, const struct route *route,
                       const struct extent *extent)
{
    *reservation =
        (struct reservation){.fd = route->fd, .write = route->dir == DIR_WRITE ? extent : NULL};
    if (own != NULL || !take_slot(reservation, route->entry->identity))
        return false;

    /* The slot is taken before this is asked, and a fork does the reverse, so one sees the other.
     */
    const long end = fd_is_private(route->entry)
                         ? os_syscall(SYS_lseek, route->fd, (long)extent->length, SEEK_CUR)
                         : -1;

    if (end < 0) {
        reservation_end(reservation, false);
        return false;
    }
    reservation->start = end - (long)extent->length;
    reservation->unused = extent->length;
    own = reservation;
    return true;
}

void reservation_end(struct reservation *reservation, bool has_descriptor)
{
    struct reservation_slot *const slot = reservation->slot;

    if (slot == NULL)
        return;
    if (own == reservation)
        own = NULL;
    if (reservation->unused != 0 && has_descriptor)
        os_syscall(SYS_lseek, reservation->fd, -(long)reservation->unused, SEEK_CUR);
    reservation->slot = NULL;
    slot->uses++;
    slot->identity = 0;
    reservation_count--;
}

bool reservation_is_awaited(const struct reservation *reservation)
{
    return reservation->slot != NULL && reservation->slot->is_awaited;
}

/* A signal handler cannot wait for the call that it interrupted, and may never return to it. So it
 * writes all the bytes itself. The call may write them again, which changes nothing. */
static void finish_own(struct reservation *reservation)
{
    const struct extent *const extent = reservation->write;

    if (extent != NULL && reservation->unused != 0 &&
        os_syscall(SYS_pwritev, reservation->fd, (long)extent->segments, (long)extent->count,
                   reservation->start) == (long)extent->length)
        reservation->unused = 0;
}

void reservation_await(uint64_t identity)
{
    for (size_t i = 0; i < SLOTS && reservation_exists(); i++) {
        struct reservation_slot *const slot = &slots[i];
        const uint32_t uses = slot->uses;
        const uint64_t reserved = slot->identity;

        if (reserved == 0 || (identity != ANY_FILE && reserved != identity))
            continue;
        if (own != NULL && own->slot == slot) {
            finish_own(own);
            continue;
        }
        for (unsigned polls = 0; slot->uses == uses;) {
            slot->is_awaited = true;
            if (!waiting_for_other_thread(&polls))
                break;
        }
    }
}

void reservation_before_sharing(void)
{
    fd_start_sharing_epoch();
    reservation_await(ANY_FILE);
}

void reservation_after_fork(void)
{
    for (size_t i = 0; i < SLOTS && reservation_exists(); i++) {
        if (slots[i].identity != 0 && (own == NULL || own->slot != &slots[i])) {
            slots[i].identity = 0;
            reservation_count--;
        }
    }
}
