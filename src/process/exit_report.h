/* What a process does as it ends: RWSCHED_STATS, and if it is a job's command, the job's report. */
#ifndef RWSCHED_PROCESS_EXIT_REPORT_H
#define RWSCHED_PROCESS_EXIT_REPORT_H

#include <sys/types.h>

void exit_report_start(void);

/* Before the program closes the stream, as tar does just before it ends. */
void exit_report_closing_stderr(void);

/* Allocates nothing, since _exit may be called from a signal handler. */
void exit_report_write(pid_t pid);

void exit_report_end_job(void);

#endif
