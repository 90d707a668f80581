/* librwsched's interface for programs that choose their own classes. See rwsched(3).
 * Functions that can fail return 0 or a negative errno value, and leave errno alone. */
#ifndef RWSCHED_H
#define RWSCHED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RWSCHED_UNLIMITED UINT64_MAX

enum rwsched_limit {
    RWSCHED_RBPS,
    RWSCHED_WBPS,
    RWSCHED_BPS,
    RWSCHED_RIOPS,
    RWSCHED_WIOPS,
    RWSCHED_IOPS
};

struct rwsched_times {
    uint64_t total_ns;
    uint64_t p50_ns;
    uint64_t p99_ns;
    uint64_t max_ns;
};

struct rwsched_direction {
    uint64_t ops;
    uint64_t parts;
    uint64_t bytes;
    struct rwsched_times queue;
    struct rwsched_times disk;
};

/* Fields are only ever added at the end. */
struct rwsched_counters {
    struct rwsched_direction read;
    struct rwsched_direction write;
    uint64_t flushes;
    uint64_t discards;
    uint64_t discarded_bytes;
};

/* 0 if the library is disabled or its rules were bad. The other functions then give -ENOSYS. */
int rwsched_is_active(void);

/* Adds the class and its parents, unless they exist. */
int rwsched_add_class(const char *name);

/* A descriptor's class goes before its thread's, and both before the rules. NULL undoes a choice.
 */
int rwsched_set_thread_class(const char *name);
int rwsched_set_fd_class(int fd, const char *name);

int rwsched_set_shares(const char *name, uint32_t shares);
int rwsched_set_limit(const char *name, enum rwsched_limit limit, uint64_t per_second);

/* `size` is sizeof *counters. */
int rwsched_get_counters(const char *name, struct rwsched_counters *counters, size_t size);

#ifdef __cplusplus
}
#endif

#endif
