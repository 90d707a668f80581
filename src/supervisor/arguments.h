/* What a trapped call's arguments say, where they point into the program's memory or its rings. The
 * program may change those meanwhile, or we may not be let in, so they only ever steer a charge. */
#ifndef RWSCHED_SUPERVISOR_ARGUMENTS_H
#define RWSCHED_SUPERVISOR_ARGUMENTS_H

#include "os/file_calls.h"

#include <limits.h>
#include <linux/seccomp.h>

/* By its place in struct file_call, which must not be 0. */
static inline uint64_t argument_at(const struct seccomp_notif *trap, uint8_t place)
{
    return trap->data.args[place - 1];
}

uint64_t arguments_size(const struct seccomp_notif *trap, const struct file_call *call);

/* The offset in the argument at `place`; `position` if the call uses the file's; or else -1. */
int64_t arguments_offset(const struct seccomp_notif *trap, const struct file_call *call,
                         uint8_t place, int64_t position);

/* A path by which we reach what the thread names so. `at` may be AT_FDCWD, and `address` 0. Returns
 * false if there is no name, and the path is that of `at`. */
bool arguments_path(const struct seccomp_notif *trap, int at, uint64_t address,
                    char path[PATH_MAX]);

/* The descriptor of the first request that io_submit or io_uring_enter submits, or -1. */
int arguments_requested_file(const struct seccomp_notif *trap);

#endif
