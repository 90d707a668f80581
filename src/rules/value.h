/* Numbers with units. */
#ifndef RWSCHED_RULES_VALUE_H
#define RWSCHED_RULES_VALUE_H

#include "os/text.h"

enum value_kind {
    VALUE_BYTES,
    VALUE_COUNT,
    VALUE_TIME,   /* to nanoseconds */
    VALUE_FACTOR, /* to multiples of 1 / RATE_FACTOR_ONE */
};

/* Returns false if `text` is no such value. One too large for 64 bits comes out as UINT64_MAX. */
bool value_parse(enum value_kind kind, const char *text, uint64_t *value);

/* So that value_parse reads it back. */
struct figure figure_of_value(enum value_kind kind, uint64_t value);

/* What such a value looks like, for an error message. */
const char *value_example(enum value_kind kind);

#endif
