/* The keys of `device`, `class` and `option` statements, and the values that each takes. */
#ifndef RWSCHED_RULES_KEYS_H
#define RWSCHED_RULES_KEYS_H

#include "rules/lexer.h"
#include "rules/value.h"

struct key {
    const char *name;
    enum value_kind kind;
    uint64_t least;
    uint64_t most;
    const char *word; /* that may stand for a number, such as "max" */
    uint64_t word_means;
    const char *const *choices; /* if set, the value is an index into this NULL-ended list */
};

struct key_table {
    const char *statement;
    const struct key *keys;
    size_t count;
};

/* Indexed by enum device_key, enum class_key and enum option_key. */
extern const struct key_table device_keys;
extern const struct key_table class_keys;
extern const struct key_table option_keys;

bool keys_parse(const struct key_table *table, struct word word, struct origin origin,
                struct settings *settings, struct rules_error *error);

/* Finds `typed` in a NULL-ended list, or fails with the nearest name or else with all of them. */
bool keys_choose(const char *what, const char *typed, const char *const *names,
                 struct origin origin, size_t *index, struct rules_error *error);

/* Fails for a word that is not key=value. */
bool keys_need_value(struct word word, struct origin origin, struct rules_error *error);

/* Appends " key=value" for each key that is given. */
void keys_format(struct text *text, const struct key_table *table, const struct settings *settings);

#endif
