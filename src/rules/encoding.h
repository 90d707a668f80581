/* From the bytes that an editor saved to a string. */
#ifndef RWSCHED_RULES_ENCODING_H
#define RWSCHED_RULES_ENCODING_H

#include "rules/rules.h"

/* Converts UTF-16 to UTF-8, and leaves other text as it is. The caller frees the result. */
char *encoding_decode(const char *bytes, size_t length, const char *source,
                      struct rules_error *error);

#endif
