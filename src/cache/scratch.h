/* Temporary files mostly live and die in the page cache, so to start their writeback would be I/O
 * that the job would not have caused. A file is taken to be one if it has no name, if mkstemp made
 * it under a name that is not hidden, or if it is a private one directly in $TMPDIR.
 *
 * It is spared until the kernel would soon write it in a burst: for its age, or beside others, for
 * how much is dirty. */
#ifndef RWSCHED_CACHE_SCRATCH_H
#define RWSCHED_CACHE_SCRATCH_H

#include "files/classify.h"

/* After mkstemp. Returns `fd`, which may be a failure. */
int scratch_note_made(int fd, const char *path);

enum sparing {
    NOT_SPARED,
    SPARED,
    SPARED_UNTIL_NOW, /* so all of it is due */
};

enum sparing scratch_spares(const struct route *route);

/* Whether that last gave SPARED. Unlike it, this cannot use up the one SPARED_UNTIL_NOW. */
bool scratch_is_spared(const struct route *route);

#endif
