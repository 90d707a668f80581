/* Comparing keywords, and finding the one that a misspelling was meant to be. */
#ifndef RWSCHED_RULES_SUGGEST_H
#define RWSCHED_RULES_SUGGEST_H

#include "core/units.h"

/* Ignores letter case, in ASCII only, so that the host's locale has no say. */
bool keyword_equals(const char *a, const char *b);

/* Start it as {.typed = word}, and offer it every candidate. */
struct suggestion {
    const char *typed;
    const char *best; /* NULL while nothing is close */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *candidate);

#endif
