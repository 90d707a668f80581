/* Paying for what reached the disk and was no read or write of the program's: page faults, metadata
 * and prefetching. The kernel says only how much, so it goes to the class that the next call's file
 * has for that direction. */
#ifndef RWSCHED_CACHE_STRAYS_H
#define RWSCHED_CACHE_STRAYS_H

#include "cache/meter.h"
#include "call/call.h"

/* The kernel does not count a journal's writes for the thread that caused them. A change to a name
 * or a size is taken to write an inode twice: to the journal, and in place. */
#define BYTES_PER_CHANGE UINT64_C(512)

/* Waits until the charge is paid for, and then until there is room if the class yields. */
void strays_pay_charge(struct call *call, enum direction dir, struct charge charge);

/* The same for all that this thread has put aside (cache/accounting.h). */
void strays_pay(struct call *call);

/* For changes that have added up to so many bytes. */
void strays_pay_for_changes(struct call *call, uint64_t bytes);

/* Pacing the calls that free a file's blocks, where the disk gets a discard for those. The kernel
 * sends the discards later and all together, so all that we can do is to keep such calls apart. A
 * call waits for what earlier ones freed, and the last of a job waits for nothing. */

/* Whether the route is held back, and its file system discards. */
bool freeing_is_paced(const struct route *route);

void freeing_wait(struct call *call);
void freeing_charge(const struct route *route, uint64_t bytes);

/* For a call that removes a name, or with `is_cut` shortens a file to `length`. Waits until it may
 * free the blocks, and returns how many bytes those are, if that is to be charged on `route`. */
uint64_t freeing_before(int at, const char *path, bool is_cut, off_t length, struct route *route);

#endif
