/* The locks that a job holds on files.
 *
 * A job that yields could otherwise be starved by the very service that waits for its lock. Nothing
 * shows who waits, since most programs only try again. So while the job has any file locked, it
 * keeps the disk's queue short but does not give way (control/depth.h). In doubt, a lock counts as
 * held. */
#ifndef RWSCHED_FILES_LOCKS_H
#define RWSCHED_FILES_LOCKS_H

#include "files/fd_table.h"

enum lock_kind {
    LOCK_NONE,
    LOCK_OF_PROCESS, /* which ends with it */
    LOCK_OF_FILE,    /* which a parent may have open too */
};

/* After a call that has locked the file, or with LOCK_NONE has unlocked all of it. */
void locks_note(int fd, enum lock_kind kind);

void locks_before_close(int fd, struct fd_entry *entry, bool is_exit);
bool locks_are_held(void);

#endif
