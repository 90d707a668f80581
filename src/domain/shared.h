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

/* Also takes a region that is not shared. */
void shared_close(struct domain *domain);

/* Whether, even now, only this process's user and root can have written to the region. */
bool shared_has_one_user(const struct domain *domain, const char *path);

/* For a member that is root and about to become another user, a guest. Marks the domain as having
 * one. If asked, returns a descriptor by which the programs that it starts can join; otherwise -1.
 */
int shared_admit_guest(const struct domain *domain, const char *path, bool wants_descriptor);

/* For a handler of SIGBUS, which a truncated file gives. If the address is in a region, puts zeroed
 * memory in the region's place, and returns true. */
bool shared_repair_fault(const void *address);
bool shared_was_repaired(void);

/* Whether the file starts as a region of any version does. */
bool shared_is_region(const char *path);

/* Makes a region that has no name yet, so that nobody can meet it half made. Returns its
 * descriptor, or -1. */
int shared_create(struct domain *domain, const struct address *address, struct rules_error *why);
enum shared_result shared_publish(int fd, const struct address *address, struct rules_error *why);

#endif
