/* Opening a file that the program may use too.
 *
 * The close of any descriptor ends the process's POSIX locks on that file, and an open breaks its
 * lease with a signal that kills. So a file that the program has ever tried to lock or lease is not
 * opened, and if it tries meanwhile, ours stays open. */
#ifndef RWSCHED_OS_REOPEN_H
#define RWSCHED_OS_REOPEN_H

/* Before a call that may take a POSIX lock or a lease, as these commands of fcntl do. */
#define reopen_minds(command)                                                                      \
    ((command) == F_SETLK || (command) == F_SETLKW || (command) == F_SETLEASE)
void reopen_before_lock(int fd);

/* For reading. Negative unless it is a file or disk that the program has not locked. */
int reopen(const char *path);
void reopen_close(int fd);

void reopen_after_fork(void);

#endif
