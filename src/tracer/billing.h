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

/* Before each duty. From now on, this thread classifies files as the task's. */
void bill_begin(struct task *task);

/* Returns false if the call passes through. `file` may be NULL. */
bool bill_route(struct task *task, struct open_file *file, enum operation operation, uint64_t size,
                struct route *route);

void bill_note_route(struct host *host, const struct route *route);

/* The offset given, or else the file's. */
uint64_t bill_position(const struct task *task, const struct open_file *file, int64_t given);

void bill_begin_call(struct task *task, struct call *call, const struct route *route);
void bill_end_call(struct task *task, struct call *call);

/* In the main loop: takes the kernel's counts as they are now. */
void bill_start_meter(struct task *task);

/* Sets the task's charges to what has been counted since. */
void bill_read_meter(struct task *task);

#endif
