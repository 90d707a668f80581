/* Between the names in rules and the indexes in a scheduler. */
#ifndef RWSCHED_DOMAIN_CATALOG_H
#define RWSCHED_DOMAIN_CATALOG_H

#include "domain/region.h"

#include <sys/types.h>

void catalog_init(struct region *region);

/* The class's index, or -1. */
int catalog_find_class(const struct region *region, const char *name);

/* Finds a class, or adds it with its parents; or returns NO_ROOM. The name must be valid. */
int catalog_define_class(struct domain *domain, const char *name);

/* Changes the keys that `settings` gives, at once. */
bool catalog_change_class(struct domain *domain, uint16_t class_id,
                          const struct settings *settings);

/* Notes that I/O is sent to a class, which then outranks siblings with fewer shares. */
void catalog_use_class(struct domain *domain, uint16_t class_id);

/* For callers that hold the lock. End a series of changes with catalog_derive_flags. */
int catalog_define_class_locked(struct region *region, const char *name);
void catalog_set_class_locked(struct region *region, uint16_t class_id,
                              const struct settings *settings);
void catalog_derive_flags(struct region *region);

/* Whether the tables are such as this version could have written. */
bool catalog_is_sound(const struct region *region);

size_t catalog_class_count(const struct region *region);
size_t catalog_device_count(const struct region *region);
/* A copy, since another member may change it. Use it as a struct figure. */
struct class_name {
    char text[MAX_CLASS_NAME + 1];
};

struct class_name catalog_class_name(const struct region *region, size_t class_id);

/* The first of the disks that share a scheduler. */
dev_t catalog_device_number(const struct region *region, size_t device);

/* Those of enum class_flag. */
static inline uint8_t catalog_class_flags(const struct region *region, uint16_t class_id)
{
    return atomic_load_explicit(&region->catalog.class_flags[checked_node(class_id)],
                                memory_order_relaxed);
}

#endif
