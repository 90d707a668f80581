/* What must hold of a scheduler between any two operations. The library cannot assert these, since
 * another member of a domain may break them. */
#ifndef RWSCHED_TEST_INVARIANTS_H
#define RWSCHED_TEST_INVARIANTS_H

#include "core/scheduler.h"

/* Returns the first invariant that is broken, or NULL. */
const char *broken_invariant(struct scheduler *scheduler);

#endif
