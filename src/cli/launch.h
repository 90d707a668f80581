/* Starting a command under the library, and standing in for it while it runs. */
#ifndef RWSCHED_CLI_LAUNCH_H
#define RWSCHED_CLI_LAUNCH_H

#include <stdbool.h>

enum {
    EXIT_OWN_FAILURE = 125,
    EXIT_CANNOT_RUN = 126,
    EXIT_NOT_FOUND = 127,
};

/* Adds our library to LD_PRELOAD. Says why not, if it returns false. */
bool launch_preload(void);

/* Warns if the loader will not preload anything into the program. */
void launch_check_program(const char *name);

_Noreturn void launch_exec(char **command);

/* Passes signals on to the command until it ends, and returns its wait status. */
int launch_and_wait(char **command);

/* Ends this process as the command ended. */
_Noreturn void launch_end_like(int wait_status);

#endif
