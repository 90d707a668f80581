/* RWSCHED_STATS. */
#ifndef RWSCHED_LIFECYCLE_EXIT_REPORT_H
#define RWSCHED_LIFECYCLE_EXIT_REPORT_H

void exit_report_start(void);

/* Before the program closes the stream, as tar does just before it ends. */
void exit_report_closing_stderr(void);

/* Allocates nothing, since _exit may be called from a signal handler. */
void exit_report_write(void);

#endif
