/* Not stopping a process at its calls while nothing needs holding.
 *
 * A stop costs some microseconds, which matters to a job of small files, and to Go's runtime. So a
 * process that stops often rests, if it only yields, moves no large file and has the disk to
 * itself. Its calls then go unseen, and the kernel's counts are charged. It is watched again for a
 * tenth of the time, and at once if those counts show a large file.
 *
 * A thread that an ignored signal has woken does not stop if another takes that signal, so its call
 * could not be mended. Of processes with several threads only Go's rest, since they ignore none. */
#ifndef RWSCHED_TRACER_RESTING_H
#define RWSCHED_TRACER_RESTING_H

#include "tracer/tasks.h"

/* At each tick. */
void resting_review(struct host *host, uint64_t now);

void resting_wake(struct host *host);

/* For a task that is in no call and is about to go on. */
bool resting_applies(struct task *task);

/* At each stop. What is known of descriptors is void if one may have been closed unseen. */
void resting_doubt_files(struct task *task);

/* Each second: a thread that only ever slept is looked at again. */
void resting_check_nappers(void);

#endif
