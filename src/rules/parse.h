/* Statements to rules. After a failure the rules are fit only to be freed. */
#ifndef RWSCHED_RULES_PARSE_H
#define RWSCHED_RULES_PARSE_H

#include "rules/rules.h"

/* Adds to `rules`. Keys override earlier ones, and matches go before those of earlier texts.
 * `source` must outlive the rules. */
bool rules_parse(struct rules *rules, const char *text, const char *source,
                 struct rules_error *error);

/* Reads "key=value" words for one class, separated by spaces or commas. */
bool rules_parse_class_keys(struct rules *rules, struct class_rule *rule, const char *text,
                            const char *source, struct rules_error *error);

/* Checks what only the whole can show, and resolves the classes that matches name. */
bool rules_finish(struct rules *rules, struct rules_error *error);

/* Finds a class that is referred to, or fails with the nearest name. */
bool rules_need_class(const struct rules *rules, const char *name, struct origin origin,
                      uint16_t *class_id, struct rules_error *error);

void rules_warn_of_dead_matches(const struct rules *rules);

#endif
