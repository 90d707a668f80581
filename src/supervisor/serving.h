/* What the supervisor does about each trapped call. */
#ifndef RWSCHED_SUPERVISOR_SERVING_H
#define RWSCHED_SUPERVISOR_SERVING_H

#include "supervisor/billing.h"
#include "supervisor/board.h"

enum errand {
    ERRAND_NONE,
    ERRAND_FILE_CALL,
    ERRAND_METADATA,
    ERRAND_RING,
    ERRAND_CLOSE,
    ERRAND_THREAD_EXIT,
    ERRAND_EXIT,
    ERRAND_EXEC,
    ERRAND_TRACE,
};

struct service {
    long answer; /* the call's result, if it is not to be made; else 0 */
    enum errand errand;
    struct host *host;
    struct work work;
    struct extras extras;
    struct open_file *file; /* that is being closed, or that a ring's requests are for */
};

void serving_start(struct board *board);

/* Does what needs no wait, and asks no file system. Returns whether serving_finish must follow. */
bool serving_begin(const struct seccomp_notif *trap, struct service *service);
void serving_finish(const struct seccomp_notif *trap, struct service *service);

/* Call it now and then, for the threads and files that have gone quiet or gone away. */
void serving_sweep(void);

#endif
