/* The system calls that we make, by what needs them, and which of them the process's filters allow.
 *
 * An inherited filter, such as a hardened systemd unit's, cannot be read. So at start-up, if there
 * is one, a child that has nothing to lose tries each call, with arguments that do nothing. */
#ifndef RWSCHED_OS_FILTER_PROBE_H
#define RWSCHED_OS_FILTER_PROBE_H

#include "os/filter.h"
#include "os/text.h"

/* Passes what a filter forbids to a program that is started under it and cannot probe. */
#define FORBIDDEN_CALLS_VARIABLE "RWSCHED_FORBIDDEN_CALLS"

enum need {
    NEED_SCHEDULING,
    NEED_START_UP,
    NEED_THREADS,
    NEED_PROBING,
    NEED_NOTHING, /* calls whose failure is dealt with where they are made */
};

/* At start-up, before any other system call. `known` is that variable's value, or NULL. */
void filter_probe_inherited(const char *known);

enum rare_call {
    RARE_CHOWN,
    RARE_CACHESTAT,
    RARE_MINCORE,
};

/* These are probed only now, since many filters forbid them and the kernel logs each kill. */
bool filter_allows_rare(enum rare_call which);

/* And ptrace, with the calls that go with it. */
bool filter_allows_ptrace(void);

/* The name of a call that is needed and forbidden, or NULL. */
const char *filter_obstacle(enum need need);

/* Appends the variable's value for the filters as they are now. */
void filter_describe(struct text *text);

#endif
