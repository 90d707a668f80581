/* What workers do for a task that makes file calls: the same as the library, on descriptors of our
 * own. A task waits before a read for the fetching of its pages, and otherwise in arrears. */
#ifndef RWSCHED_TRACER_BILLING_H
#define RWSCHED_TRACER_BILLING_H

#include "tracer/tasks.h"

/* Pays for the task's `done` legs and for whatever else the kernel has counted, and then prepares
 * its `next` ones. */
duty billing_settle;

/* Chooses `next_part` for a copy that is about to begin, without waiting. */
duty billing_plan_copy;

/* For a task that has made calls on names, of which the latest says where. */
duty billing_settle_metadata;

/* Before a call that removes a name. */
duty billing_await_freeing;

/* For a task that ends, or is let go. */
duty billing_settle_last;

/* A path that the task has given to its call, as we can reach it. */
bool billing_path(const struct task *task, int at, uint64_t address, char path[PATH_MAX]);

#endif
