/* The threads that wait on the tasks' behalf, and do whatever else may block.
 *
 * They are few, since they count against the user's limit on tasks. Tasks of one lane (a file
 * system and a class) get only some of them, so that a slow lane holds up no other, nor the server
 * of a file system that they are waiting for. */
#ifndef RWSCHED_TRACER_WORKERS_H
#define RWSCHED_TRACER_WORKERS_H

#include "tracer/tasks.h"

/* The task is stopped. Returns false if there is no worker, and none can be started. */
bool workers_give(struct task *task, duty *given);

/* A task whose duty is done, or NULL. */
struct task *workers_take_back(void);

/* Ends the waits of all tasks that are with the workers now, free of charge. */
void workers_hurry(void);

#endif
