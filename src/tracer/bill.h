/* Seeing a stopped task's I/O as the library would see its own: its files' routes, and the kernel's
 * counts. */
#ifndef RWSCHED_TRACER_BILL_H
#define RWSCHED_TRACER_BILL_H

#include "tracer/tasks.h"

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
