/* Finding liburing's functions. They are not looked up with the rest (process/next.h), since most
 * programs have no liburing, and some load it later. */
#ifndef RWSCHED_PROCESS_LIBURING_H
#define RWSCHED_PROCESS_LIBURING_H

#include "process/next.h"

#include <stdbool.h>

/* NULL if it is nowhere. `caller` is an address in the code that asked for it. */
any_function *liburing_function(struct next_symbol *symbol, const void *caller);

/* Whether every function found so far is of a liburing whose structures we know. */
bool liburing_is_known(void);

#endif
