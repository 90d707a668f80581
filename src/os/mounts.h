/* The process's mounts, from /proc/self/mountinfo. */
#ifndef RWSCHED_OS_MOUNTS_H
#define RWSCHED_OS_MOUNTS_H

#include "os/system.h"

/* The strings belong to the table. */
struct mount_entry {
    uint64_t id;
    dev_t device;
    const char *root; /* the directory of the file system that is mounted */
    const char *point;
    const char *type;
    const char *source;
    const char *options; /* the file system's own, still escaped */
};

struct mount_table {
    struct mount_entry *entries;
    size_t count;
};

/* Returns false, with an empty table, without /proc or memory. Either way, free it. */
bool mounts_read(struct mount_table *table);
void mounts_free(struct mount_table *table);

/* The mount that a descriptor is on, or NULL. */
const struct mount_entry *mounts_find(const struct mount_table *table, int fd);

/* Reads one character of a field, undoing an escape such as \040. */
char mounts_take_character(const char **text);

#endif
