/* What a job would get on a path, and on this host. Each finding comes from the code that a job
 * uses, or from trying the thing. */
#ifndef RWSCHED_INSPECT_FITNESS_H
#define RWSCHED_INSPECT_FITNESS_H

#include "os/storage.h"
#include "os/text.h"

/* Each of these returns NULL, or what is lacking and its remedy. */

/* For yielding. `location` becomes that of the branch, if the path is in a pool. */
const char *fitness_of_counters(const char *path, struct location *location);

/* For pacing and dropping the page cache. */
const char *fitness_of_cache(const struct location *location);

/* For tracing the programs that a job starts, and processes that already run. */
const char *fitness_of_tracing(bool attaches);

/* The names of the disks that the data really reaches. */
void fitness_name_disks(struct text *text, const struct location *location);

#endif
