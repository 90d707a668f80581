/* A domain's match lines, in a form without pointers, for its members to copy. */
#ifndef RWSCHED_DOMAIN_MATCH_STORE_H
#define RWSCHED_DOMAIN_MATCH_STORE_H

#include "rules/rules.h"

enum {
    MAX_STORED_CONDITIONS = 8 * MAX_MATCHES,
    REMEMBERED_SOURCES = 32,
};

/* Texts are offsets into `text`, where 0 is the empty string. */
struct stored_condition {
    uint64_t least;
    uint64_t most;
    uint32_t kind;
    uint32_t text;
    uint32_t resolved;
};

struct stored_match {
    uint32_t source;
    uint32_t line;
    uint32_t class_name;
    uint16_t class_id;
    uint16_t condition_count;
    uint32_t is_foreign; /* even to its author */
};

struct match_store {
    uint64_t author; /* the job whose lines these are, or 0 */
    uint32_t match_count;
    uint32_t condition_count;
    uint32_t text_length;
    /* A hash of the lines of each source that the domain's rules have come from. A member's own
     * copy of such lines is the domain's, and must not outlive a reload. */
    uint32_t source_count;
    uint64_t sources[REMEMBERED_SOURCES];
    struct stored_match matches[MAX_MATCHES];
    struct stored_condition conditions[MAX_STORED_CONDITIONS];
    char text[MAX_RULES_FILE + MAX_RULES_FILE / 4];
};

/* The domain's index for each class of some rules. */
struct class_map {
    uint16_t ids[CLASS_SLOTS];
    uint32_t capped_keys; /* limits of the default class that the domain's class does not give */
};

/* Match lines in the order in which they are tried, with the domain's class indexes. */
struct match_list {
    size_t size; /* of the mapping */
    size_t count;
    size_t own_count; /* the first so many are not from the store */
    struct match_rule matches[];
};

bool match_store_has_room(const struct rules *rules);
void match_store_write(struct match_store *store, const struct rules *rules,
                       const struct class_map *map);
bool match_store_is_sound(const struct match_store *store);

/* A member's own lines, then the store's, if there is one. Takes nothing from the host's allocator,
 * and returns NULL if memory is short. */
struct match_list *match_list_new(const struct rules *own, const struct class_map *map,
                                  const struct match_store *store, bool has_been_reloaded);

bool match_conditions_are_equal(const struct match_rule *a, const struct match_rule *b);
bool match_lists_are_equal(const struct match_list *a, const struct match_list *b);

#endif
