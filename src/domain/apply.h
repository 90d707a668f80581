/* Applying rules to a domain: all of them, or none. */
#ifndef RWSCHED_DOMAIN_APPLY_H
#define RWSCHED_DOMAIN_APPLY_H

#include "domain/catalog.h"

enum apply_mode {
    APPLY_CREATE,
    APPLY_RELOAD, /* replaces all but the classes that joiners added */
    APPLY_JOIN,   /* adds the classes that the domain lacks, and changes nothing */
    APPLY_CHANGE, /* overrides the class keys that are given */
};

/* Lets rules that are still to be read refer to the domain's classes. */
bool apply_import_classes(const struct domain *domain, struct rules *rules,
                          struct rules_error *error);

/* Warns of each device that does not exist. */
bool apply_rules(struct domain *domain, const struct rules *rules, enum apply_mode mode,
                 struct class_map *map, struct rules_error *error);

#endif
