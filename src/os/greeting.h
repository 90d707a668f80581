/* How the library and a supervisor agree on which of them schedules a process. The library flushes
 * a descriptor that cannot exist, and a supervisor that traps the call answers in the kernel's
 * place. */
#ifndef RWSCHED_OS_GREETING_H
#define RWSCHED_OS_GREETING_H

#include "os/filter_probe.h"
#include "os/system.h"

enum {
    GREETING_CALL = SYS_fdatasync,
    GREETING_FD = -0x727773,
};

enum greeting {
    NO_SUPERVISOR,
    SUPERVISOR_SERVES,
    SUPERVISOR_STANDS_BY, /* for the programs that this one starts */
    SUPERVISOR_OF_OTHER_JOB,
};

static inline enum greeting greet_supervisor(void)
{
    const long answer = filter_is_inherited() ? os_syscall(GREETING_CALL, GREETING_FD) : 0;

    return answer > 0 && answer <= SUPERVISOR_OF_OTHER_JOB ? (enum greeting)answer : NO_SUPERVISOR;
}

#endif
