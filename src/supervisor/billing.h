/* Making a supervised thread wait: before a call for what it is about to read, and at its next trap
 * for what the call cost. These run without the supervisor's lock. */
#ifndef RWSCHED_SUPERVISOR_BILLING_H
#define RWSCHED_SUPERVISOR_BILLING_H

#include "os/file_calls.h"
#include "supervisor/tasks.h"

/* For a read, write, copy, flush or hint that is about to be made. */
void billing_prepare(const struct work *work, enum call_kind kind);

void billing_settle(const struct work *work);

/* What a thread owes for no call that we measured. */
struct extras {
    struct charge strays[DIRECTIONS];
    uint64_t changes;
    uint32_t requests; /* if they are those of a ring, how many were submitted */
};

/* Charges them to a file's classes; or to those of a name in a directory, which is a path in /proc.
 */
void billing_settle_extras(const struct extras *extras, struct open_file *file,
                           const struct caller *caller);
void billing_settle_extras_at(const struct extras *extras, struct host *host,
                              const struct caller *caller, const char *directory, const char *name);

#endif
