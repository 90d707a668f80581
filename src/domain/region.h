/* The memory that holds one scheduler, its names and its counters. Like the core's state, it has no
 * pointers and starts zeroed. */
#ifndef RWSCHED_DOMAIN_REGION_H
#define RWSCHED_DOMAIN_REGION_H

#include "core/scheduler.h"
#include "domain/counters.h"
#include "rules/rules.h"

enum {
    BELLS = 4096,
};

/* The one waiter that sleeps until the next alarm. The rest sleep until they are rung. */
struct timekeeper {
    struct ticket ticket;
    uint64_t wakes_at;
};

enum class_flag {
    CLASS_CHARGES_HITS = 1,
    CLASS_PACES_WRITEBACK = 2,
};

struct class_entry {
    char name[MAX_CLASS_NAME + 1];
    struct settings settings;
    uint8_t is_used; /* some rule sends I/O to it */
};

struct disk_entry {
    uint64_t number;
    uint16_t device;
};

struct catalog {
    uint32_t disk_count;
    _Atomic uint8_t class_flags[CLASS_SLOTS];
    struct settings any_device; /* from `device *` */
    struct class_entry classes[CLASS_SLOTS];
    struct disk_entry disks[MAX_DISKS];
    struct settings devices[MAX_DEVICES];
};

struct region {
    _Atomic uint32_t lock;
    _Atomic uint32_t is_damaged;
    _Atomic uint32_t bells_given;
    struct timekeeper timekeeper;
    _Atomic uint32_t bells[BELLS];
    struct catalog catalog;
    struct scheduler scheduler;
    struct counters counters;
};

/* One process's handle on a region. */
struct domain {
    struct region *region;
    uint32_t member;
};

/* A region for this process alone, with the built-in classes. Returns false if memory is short. */
bool domain_create_private(struct domain *domain);
void domain_close(struct domain *domain);

/* In the child of a fork: drops what the parent's threads had waiting, in flight and counted. */
void domain_forget_parent(struct domain *domain);

#endif
