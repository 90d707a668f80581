/* The programs that this process starts (job/handover.h). */
#ifndef RWSCHED_LIFECYCLE_OFFSPRING_H
#define RWSCHED_LIFECYCLE_OFFSPRING_H

#include "job/handover.h"

void offspring_start(void);

/* For exec and posix_spawn. The strings and vectors of `start` may be bad pointers. */
int offspring_run(const struct start *start, start_function *function, const void *call);

/* For system and popen. Returns the command to run instead, which goes to offspring_free_command.
 */
struct shell_command {
    const char *text;
    char *mapping;
    size_t size;
};

struct shell_command offspring_command(const char *command);
void offspring_free_command(struct shell_command command);

#endif
