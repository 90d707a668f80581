/* Match lines that are well formed and can never take anything. */
#ifndef RWSCHED_RULES_LINT_H
#define RWSCHED_RULES_LINT_H

#include "rules/rules.h"

void rules_warn_of_dead_matches(const struct rules *rules);

#endif
