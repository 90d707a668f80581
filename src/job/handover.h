/* Starting a program so that it is scheduled too, for `rwsched run` and for all the processes of
 * its job. One that the library can serve is given the job's variables. Any other is started under
 * the job's tracer. Where neither works, a line says why. This allocates nothing, and may run in a
 * vfork child. */
#ifndef RWSCHED_JOB_HANDOVER_H
#define RWSCHED_JOB_HANDOVER_H

#include "domain/ledger.h"
#include "job/heritage.h"

struct handover {
    struct heritage heritage;
    struct ledger *ledger;
    bool is_first; /* this is `rwsched run` */
};

struct start {
    const char *path; /* NULL if the program is given by a descriptor */
    bool searches;    /* as execvp does */
    char *const *environment;
    /* Makes the program's call, with this environment in the place of its own. */
    int (*run)(const struct start *start, char *const *environment);
    const void *call; /* for that */
};

/* Returns what `run` does. */
int handover_start(const struct handover *handover, const struct start *start);

/* Says that a program is left alone, since it would gain that. */
void handover_note_privilege(struct ledger *ledger, const char *path, const char *privilege);

/* For system and popen, which pass on `environ`. Returns a command that does the same with the
 * job's variables, or NULL if none are lacking. Unmap it with `size`. */
char *handover_shell_command(const struct handover *handover, const char *command, size_t *size);

#endif
