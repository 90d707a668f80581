/* Charging this thread for what reaches the disk through the page cache (cache/meter.h).
 *
 * Asking the kernel is a system call, so unless a limit binds it is asked only now and then. Either
 * way the charge comes after the call. What the kernel counts outside reads and writes, for page
 * faults, metadata and the like, is put aside as strays, for the next call that may wait. */
#ifndef RWSCHED_CACHE_ACCOUNTING_H
#define RWSCHED_CACHE_ACCOUNTING_H

#include "cache/meter.h"
#include "domain/counters.h"
#include "files/classify.h"

struct buffered_io {
    uint64_t bytes;
    int64_t offset; /* or SHARED_OFFSET */
    uint64_t duration;
    bool dirtied_nothing; /* set for a long write that the kernel did not count, as for a clone */
};

/* At start-up, and in the child of a fork. */
void accounting_start(void);

/* Returns the time. */
uint64_t accounting_before(const struct route *route);

/* Returns what the class owes. */
struct demand accounting_after(const struct route *route, struct buffered_io *io);

/* Whether calls on this route are already being metered, and one needs no accounting_before. */
bool accounting_is_metering(const struct route *route, uint64_t now);

/* Counts such a call, and leaves it to be charged with later ones. Returns false, and does nothing,
 * if it needs accounting_after. */
bool accounting_count_quick(const struct route *route, const struct buffered_io *io, uint64_t now);

/* Before a call that is paid for in another way, and is not one of buffered I/O. */
void accounting_catch_up(uint64_t now);

/* The kernel is about to count so many bytes that are paid for in another way. Through the page
 * cache it may count more, and that is excused too. */
void accounting_excuse(const struct route *route, uint64_t bytes);

/* The process does I/O that it has asked us to leave alone, or has been warned of. That would look
 * like strays, so from now on there are none. */
void accounting_disown_strays(enum escape_cause cause);

/* After a call that may have made strays. Returns whether it looked, and there are some. */
bool accounting_find_strays(uint64_t began);

bool accounting_has_strays(void);
struct charge accounting_take_strays(enum direction dir);

/* Tells the job's ledger what is left of this thread's calls, and whether mappings have escaped. */
void accounting_before_exit(void);

/* The demand for a charge, which may leave some of it. */
struct demand accounting_demand(const struct route *route, struct charge *charge);

/* The bytes that this thread has had read from disks, or has dirtied. */
uint64_t accounting_thread_total(enum direction dir);

#endif
