/* Warnings from a process that must not keep the job's standard error open, since somebody may be
 * waiting for its end. They go through a process of the job that has it, or to syslog. */
#ifndef RWSCHED_INSPECT_VOICE_H
#define RWSCHED_INSPECT_VOICE_H

#include <sys/types.h>

void voice_use(pid_t pid);

/* Keeps that of a process which may be about to hide it, until this is called with 0. */
void voice_keep(pid_t pid);

#endif
