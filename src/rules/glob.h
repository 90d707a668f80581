#ifndef RWSCHED_RULES_GLOB_H
#define RWSCHED_RULES_GLOB_H

#include <stdbool.h>

/* `*`, `?`, `[set]`, `[!set]` and `\`. Unlike fnmatch it takes no locale and no memory, so it is
 * safe in a signal handler, and its time is at most the product of the two lengths. */
bool glob_matches(const char *pattern, const char *text);

#endif
