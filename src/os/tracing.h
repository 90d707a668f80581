/* What the library and the tracer say to each other, and why tracing may be forbidden. */
#ifndef RWSCHED_OS_TRACING_H
#define RWSCHED_OS_TRACING_H

#include "os/system.h"
#include "os/text.h"

/* The library flushes a descriptor that cannot exist, with the address of a word in which a tracer
 * answers. */
enum {
    GREETING_CALL = SYS_fdatasync,
    GREETING_FD = -0x727773,
};

enum greeting {
    GREETING_ASK = 1, /* whether this thread is traced */
    GREETING_OFFER,   /* the library could take over, if the tracer lets go */
    GREETING_LEAVE,
};

static inline bool tracing_greet(enum greeting greeting)
{
    volatile long answer = 0;

    os_syscall(GREETING_CALL, GREETING_FD, greeting, (long)&answer);
    return answer != 0;
}

/* Says why a process cannot be traced, and what would allow it. `pid` is 0 for this one, which has
 * named its tracer; `error` is the errno of the attempt. */
void tracing_explain(struct text *text, pid_t pid, int error);

/* 0, or the errno for what keeps this process from tracing anything. */
int tracing_obstacle(void);

#endif
