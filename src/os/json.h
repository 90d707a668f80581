/* Writing JSON, with no allocation. A key or an element brings the comma that it needs. */
#ifndef RWSCHED_OS_JSON_H
#define RWSCHED_OS_JSON_H

#include "os/text.h"

/* `start` is the value, or its opening bracket. */
void json_key(struct text *text, const char *key, const char *start);
void json_element(struct text *text, const char *opening);

void json_microseconds(struct text *text, uint64_t time);
void json_string(struct text *text, const char *key, const char *string);
void json_number(struct text *text, const char *key, uint64_t number);
void json_time(struct text *text, const char *key, uint64_t time);

#endif
