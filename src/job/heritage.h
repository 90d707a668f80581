/* The variables that keep a job's programs scheduled, whatever environment each is given.
 *
 * A launcher may wipe them, as `env -i` does. We then add them again, with one more that says which
 * were added, and the library in the new program takes those out before they can be seen. */
#ifndef RWSCHED_JOB_HERITAGE_H
#define RWSCHED_JOB_HERITAGE_H

#include "os/text.h"

#include <limits.h>

/* `rwsched run` sets these: its own path, and the value of --supervise. */
#define COMMAND_VARIABLE "RWSCHED_COMMAND"
#define SUPERVISE_VARIABLE "RWSCHED_SUPERVISE"

enum {
    HERITAGE_VARIABLES = 12,
};

struct heritage {
    const char *library;                       /* its path, or NULL */
    const char *variables[HERITAGE_VARIABLES]; /* each is NAME=VALUE, or NULL */
};

/* What one environment lacks. */
struct additions {
    size_t count;
    const char *variables[HERITAGE_VARIABLES + 2];
    const char *replaced; /* its LD_PRELOAD, if one of ours takes the place of that; or NULL */
    char marker[32];
    char *preload; /* room that the caller gives, of heritage_preload_size */
};

enum preloading {
    PRELOAD_ADD,
    PRELOAD_LEAVE,
    PRELOAD_REMOVE,
};

/* Copies this process's variables, which the program may overwrite. */
bool heritage_keep(struct heritage *heritage, const char *library);

/* Takes out of this process's environment what was added to it. */
void heritage_hide(void);

/* Makes a relative RWSCHED_CONFIG absolute, for programs that start in another directory. */
void heritage_anchor_config(void);

/* The value of a variable, or NULL. `environment` may be NULL. */
const char *heritage_find(char *const *environment, const char *name);

/* In the environment, or else in the heritage. */
const char *heritage_value(const struct heritage *heritage, char *const *environment,
                           const char *name);

bool heritage_is_preloaded(char *const *environment);

size_t heritage_preload_size(const struct heritage *heritage, char *const *environment);
void heritage_find_additions(const struct heritage *heritage, char *const *environment,
                             enum preloading preloading, struct additions *additions);

#endif
