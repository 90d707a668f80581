/* io_uring moves bytes where no hook can see them. `option uring=` says what to do about that. */
#ifndef RWSCHED_ENTRY_URING_URING_H
#define RWSCHED_ENTRY_URING_URING_H

#include <stdbool.h>

/* For a program about to set up a ring. Warns, once, if that is the policy. */
bool uring_is_allowed(void);

#endif
