/* Which disk a file, or a name in the rules, stands for. */
#ifndef RWSCHED_OS_DISK_H
#define RWSCHED_OS_DISK_H

#include "os/system.h"

/* The device that holds a file's bytes: the node itself, for a block device. */
dev_t disk_of_file(const struct stat *status);

/* The disk that a partition is on. Anything else is its own disk. */
dev_t disk_whole(dev_t device);

/* Whether `text` is MAJ:MIN. */
bool disk_parse_number(const char *text, dev_t *device);

/* Resolves a path or MAJ:MIN to a whole disk. Returns 0 or -errno. */
int disk_named(const char *where, dev_t *disk);

enum storage {
    STORAGE_NONE,      /* procfs and its kin: files in name only */
    STORAGE_COUNTED,   /* the kernel tells a thread how much of its I/O reached the disk */
    STORAGE_UNCOUNTED, /* memory, FUSE and network file systems, where it may not */
};

enum storage disk_storage(int fd, const struct stat *status);

#endif
