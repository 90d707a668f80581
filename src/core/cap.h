/* Caps: the limits of one job, in a class that others use too.
 *
 * A cap is a nameless child of the class, so the fair queue needs to know nothing more. That of a
 * job within a job is a child of the outer one's. If a job's I/O lands in several places, it has a
 * cap in each, and all share the limits of the first.
 *
 * A cap that has nothing queued and owes nothing holds no state that matters, so the table is a
 * cache: any such cap may be given to another job, and each user checks that its own is still
 * there. */
#ifndef RWSCHED_CORE_CAP_H
#define RWSCHED_CORE_CAP_H

#include "core/setup.h"

/* Whether a node is still that job's cap under that parent. Needs no lock. */
static inline bool cap_is(const struct scheduler *scheduler, uint16_t node, uint64_t key,
                          uint16_t parent)
{
    return node >= CLASS_SLOTS && node < TREE_SLOTS &&
           scheduler->cap_keys[node - CLASS_SLOTS] == key &&
           scheduler->classes[node].parent == parent;
}

/* Finds a cap or makes it, with `config` or, if that is NULL, with the limits of the node
 * `limits_of`. `key` is not 0. Returns its node, or NO_ROOM. */
int cap_obtain(struct scheduler *scheduler, uint64_t key, uint16_t parent,
               const struct limit_config *config, uint16_t limits_of, uint64_t now);

/* Gives new limits to the caps that have this key. */
void cap_change(struct scheduler *scheduler, uint64_t key, const struct limit_config *config,
                uint64_t now);

#endif
