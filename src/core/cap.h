/* Caps: the limits of one command, in a class that others use too.
 *
 * A cap is a nameless child of the class, so the fair queue needs to know nothing more. If the
 * command's I/O lands in several classes, it has a cap in each, and all share the limits of the
 * first.
 *
 * Nobody says when a command has ended. But a cap that has nothing queued and owes nothing holds no
 * state that matters, so the table is a cache: any such cap may be given to another command, and
 * each user checks that its own is still there. */
#ifndef RWSCHED_CORE_CAP_H
#define RWSCHED_CORE_CAP_H

#include "core/setup.h"

/* Whether a node is still that command's cap in that class. Needs no lock. */
static inline bool cap_is(const struct scheduler *scheduler, uint16_t node, uint64_t key,
                          uint16_t class_id)
{
    return node >= CLASS_SLOTS && node < TREE_SLOTS &&
           scheduler->cap_keys[node - CLASS_SLOTS] == key &&
           scheduler->classes[node].parent == class_id;
}

/* Finds a cap or makes it, with `config` or, if that is NULL, with the limits of the node
 * `limits_of`. `key` is not 0. Returns its node, or NO_ROOM. */
int cap_obtain(struct scheduler *scheduler, uint64_t key, uint16_t class_id,
               const struct limit_config *config, uint16_t limits_of, uint64_t now);

#endif
