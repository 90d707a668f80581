/* Where a file's bytes really are, and what a name in the rules stands for. */
#ifndef RWSCHED_OS_STORAGE_H
#define RWSCHED_OS_STORAGE_H

#include "os/mounts.h"
#include "os/system.h"

#include <sys/statfs.h>

enum storage {
    STORAGE_NONE,      /* procfs and its kin: files in name only */
    STORAGE_COUNTED,   /* the kernel tells a thread how much of its I/O reached the disk */
    STORAGE_UNCOUNTED, /* FUSE and network file systems, where it may not */
    STORAGE_MEMORY,
};

/* Names by which a process that can see less can ask the domain for the disk. 0 is no name. */
enum alias_kind {
    ALIAS_EXACT, /* the partition's or volume's number, or the btrfs's id */
    ALIAS_SIZE,  /* the file system's size, which is all that shows through an overlay */
    ALIAS_KINDS,
};

struct location {
    dev_t disk; /* for a file system with no disk, its own number */
    enum storage storage;
    uint64_t aliases[ALIAS_KINDS];
    bool is_guess; /* /sys or /proc is missing, or the layers of an overlay are out of sight */
    bool is_on_overlay;
    bool varies_by_file;
};

/* For a regular file, a directory or a block device. The descriptor may be O_PATH. */
struct location storage_locate(int fd, const struct stat *status);

/* Finds what a path or MAJ:MIN names. Returns NULL, or why it names nothing. An absent number is
 * still located, since a device may get it later. */
const char *storage_locate_name(const char *where, struct location *location);

/* Visits the disk, and each partition, volume, array and btrfs that is on it, wholly or in part. */
void storage_for_each_on(dev_t disk, void (*visit)(const struct location *, void *),
                         void *argument);

/* Whether nothing has the number any more, as far as this process can tell. */
bool storage_is_gone(dev_t disk);

/* Whether a file system on the disk is mounted so that it sends a discard for what it frees. */
bool storage_discards(dev_t disk);

/* Returns an O_PATH descriptor of something on the file system that holds the data, or -1.
 * `file_system` is the overlay's. `is_mixed` is set if the overlay's layers are on several file
 * systems. */
int overlay_open_layer(const struct mount_table *mounts, int fd, const struct stat *status,
                       const struct statfs *file_system, bool *is_mixed);

#endif
