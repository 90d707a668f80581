/* Opening a file that the program may use too.
 *
 * The close of any descriptor ends the process's POSIX locks on that file. So a file that the
 * program has ever tried to lock is not opened, and if it tries meanwhile, ours stays open. */
#ifndef RWSCHED_OS_REOPEN_H
#define RWSCHED_OS_REOPEN_H

/* Before a call that may take a POSIX lock. */
void reopen_before_lock(int fd);

/* For reading. Returns -1 unless it is a file or disk that the program has not locked. */
int reopen(const char *path);
void reopen_close(int fd);

void reopen_after_fork(void);

#endif
