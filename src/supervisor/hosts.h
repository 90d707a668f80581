/* The supervised processes: what match lines can ask about each, and who schedules it. Callers hold
 * the supervisor's lock. A host's facts never change; exec makes a new one. */
#ifndef RWSCHED_SUPERVISOR_HOSTS_H
#define RWSCHED_SUPERVISOR_HOSTS_H

#include "files/plan.h"
#include "os/greeting.h"

struct host {
    pid_t pid;
    size_t references;
    enum greeting greeting; /* our answer to its library, if it has one */
    bool has_library;
    bool is_stale; /* it is calling exec, or has just loaded the library */
    bool is_traced;
    _Atomic uint64_t loading_allowance;
    uint64_t scanned_at; /* for the kernel's io_uring threads; 0 if it has entered no ring */
    char invoked_name[NAME_MAX + 1];
    char kernel_name[16];
    char *variables;
    char **environment;
};

/* With one reference; or NULL. */
struct host *host_new(pid_t pid);

struct host *host_hold(struct host *host);
void host_release(struct host *host);

static inline bool host_serves_itself(const struct host *host)
{
    return host->has_library && host->greeting != SUPERVISOR_SERVES;
}

#endif
