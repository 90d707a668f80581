/* Regions that processes share: a file in memory, named after the domain. */
#ifndef RWSCHED_DOMAIN_SHARED_H
#define RWSCHED_DOMAIN_SHARED_H

#include "domain/region.h"

#include <limits.h>

#define SHARED_DIRECTORY "/dev/shm"
#define SHARED_PREFIX "rwsched."

/* Only `rwsched run` makes domains with such names, and it removes them. */
#define PRIVATE_PREFIX "private-"

#define NO_GROUP ((gid_t)-1)
/* For shared_attend: the byte that all members lock. */
#define ANY_JOB UINT64_C(0)

enum {
    /* Where a job's monitor has the domain's file open. */
    MONITOR_FD = 3,
};

struct address {
    const char *name;
    gid_t group;          /* with which the domain is shared on purpose, or NO_GROUP */
    bool is_administered; /* by the command: root may then open anybody's */
    char path[PATH_MAX];
};

enum shared_result {
    SHARED_OK,
    SHARED_ABSENT,
    SHARED_TAKEN, /* somebody else has just made it */
    SHARED_REFUSED,
};

/* `group` is a name or a number, or NULL. `name` must outlive the address. */
bool shared_address(const char *name, const char *group, struct address *address,
                    struct rules_error *why);

/* Sets `why` unless the result is SHARED_OK. */
enum shared_result shared_open(struct domain *domain, const struct address *address,
                               struct rules_error *why);

/* Opens the very file that a job began in, even if it has lost its name or is another user's: by a
 * guest's descriptor, by its name, or through the job's monitor. Sets the address's path to one
 * that reaches it. */
bool shared_reopen(struct domain *domain, struct address *address, uint64_t identity,
                   pid_t monitor);

/* A member shows that a job has a process by a read lock on one byte of the file. The mapping keeps
 * the lock, with no descriptor, for the member and for the children that it forks. */
void shared_attend(int fd, uint64_t job);
bool shared_is_attended(int fd, uint64_t job);

/* Whether a job has no process left. `fd` must hold no lock for it. */
bool shared_job_is_over(int fd, const struct ledger *ledger, uint64_t job);

/* Closes the descriptor. */
void shared_settle(struct domain *domain);

/* Maps the same file anew, which gives up this process's locks. Returns a descriptor, or -1. */
int shared_leave(const struct domain *domain, const char *path);

/* Also takes a region that is not shared. */
void shared_close(struct domain *domain);

/* Whether, even now, only this process's user and root can have written to the region. */
bool shared_has_one_user(const struct domain *domain, const char *path);

/* Whether there is a file at the path that any but those two can write to. */
bool shared_has_other_users(const char *path);

/* For a member that is root and about to become another user, a guest. Marks the domain as having
 * one. If asked, returns a descriptor by which its children can join; otherwise -1. */
int shared_admit_guest(const struct domain *domain, const char *path, bool wants_descriptor);

/* For a handler of SIGBUS, which a truncated file gives. If the address is in a region, puts zeroed
 * memory in the region's place, and returns true. */
bool shared_repair_fault(const void *address);
bool shared_was_repaired(void);

/* Whether the file starts as a region of any version does. */
bool shared_is_region(const char *path);

/* Makes a region that has no name yet, so that nobody can meet it half made. One that is to stay
 * without takes no room in any directory. */
bool shared_create(struct domain *domain, const struct address *address, bool stays_nameless,
                   struct rules_error *why);
enum shared_result shared_publish(int fd, const struct address *address, struct rules_error *why);

bool shared_is_private(const char *name);

#endif
