/* Reading about other threads and processes. Either kind of ID will do. */
#ifndef RWSCHED_INSPECT_PROCFS_H
#define RWSCHED_INSPECT_PROCFS_H

#include "os/program.h"
#include "os/storage.h"
#include "os/text.h"

#include <stdlib.h>
#include <sys/types.h>

struct procfs_path {
    char text[80];
};

/* /proc/ID/NAME, with a number after it unless that is negative. An ID of -1 is this process. */
struct procfs_path procfs_path(pid_t id, const char *name, int number);

/* For a file that would otherwise sum all of the process's threads. */
struct procfs_path procfs_thread_path(pid_t id, const char *name);

/* Ends the text with a NUL, and returns its length; 0 on failure. */
size_t procfs_read(struct procfs_path path, char *text, size_t size);

/* The same for a file of any length. The caller frees it. Never NULL, unless memory is short. */
char *procfs_read_all(struct procfs_path path, size_t *length);

/* The number after the first `label` in the text, or 0. */
uint64_t procfs_field(const char *text, const char *label, int base);

/* One early field of its file `status`. The later ones follow a list of all its groups. */
uint64_t procfs_status(pid_t id, const char *label, int base);

/* Bit 0 is signal 1. */
struct signal_sets {
    uint64_t due;     /* pending, and not blocked */
    uint64_t handled; /* caught, and not blocked */
    uint64_t caught;
    uint64_t ignored;
};

/* Only one of our threads may use these two. The second finds a thread by the ID that it has in its
 * own namespace, or returns 0. */
struct signal_sets procfs_signals(pid_t id);
pid_t procfs_find_thread(pid_t pid, pid_t own_id);

/* As getauxval. */
uint64_t procfs_auxiliary_value(pid_t id, uint64_t type);

/* One field of what `fdinfo` says of a descriptor. */
uint64_t procfs_fd_field(pid_t id, int fd, const char *label, int base);

/* Places in the file `stat`, as proc(5) numbers them. */
enum stat_field {
    STAT_PARENT = 4,
    STAT_FLAGS = 9,
    STAT_MAJOR_FAULTS = 12,
};

uint64_t procfs_stat_field(struct procfs_path path, enum stat_field place);

/* PF_KTHREAD or PF_IO_WORKER. */
#define procfs_is_kernel_thread(path) ((procfs_stat_field(path, STAT_FLAGS) & 0x00200010) != 0)

/* What the kernel has counted for a thread or a process. */
struct io_counts {
    uint64_t disk[DIRECTIONS]; /* bytes read from disks, and dirtied */
    uint64_t calls[DIRECTIONS];
};

/* Takes the path of a file `io`. */
bool procfs_read_io(struct procfs_path path, struct io_counts *counts);

/* The numbers in a directory, such as /proc or a process's `task` or `fd`, ended by -1. The caller
 * frees them. */
int *procfs_numbers(const char *directory);

/* Visits each of them, with `number` as its name. Do not leave the loop early. */
#define FOR_EACH_NUMBER(number, numbers)                                                           \
    for (int *all_##number = (numbers), *at_##number = all_##number, number;                       \
         (number = *at_##number++) >= 0 || (free(all_##number), false);)

/* The processes given and all their descendants, in the same form. */
int *procfs_family(const pid_t *roots, size_t count);

/* A process's children, or with `goes_deep` all its descendants, after itself and in the same form.
 * Unlike procfs_family it looks at no others, but a kernel may be built without those lists. */
int *procfs_children(pid_t pid, bool goes_deep);

/* The bytes of memory that the host and its cgroups allow it, the page cache included. */
uint64_t procfs_memory(pid_t pid);

/* Writable memory, in which others may be waiting for a lock. A domain's does not count. */
bool procfs_shares_memory(pid_t pid);

/* Whether it has the library, or a tracer of ours. */
bool procfs_is_held(pid_t pid);

/* Its tracer, if that is one of ours; or 0. */
pid_t procfs_our_tracer(pid_t pid);

/* The largest of the files on disks that it has open. With a `sibling`, only of those that it may
 * write, and that both have not inherited. */
bool procfs_find_disk_file(pid_t pid, pid_t sibling, struct location *location);

/* Ends it with a NUL, and returns false if there is none. */
bool procfs_read_link(struct procfs_path path, char *target, size_t size);

/* 0 if we may look at its files; else EACCES, or ENOENT once it has ended. */
int procfs_obstacle(pid_t id);

void procfs_read_name(pid_t id, char name[16]);

/* As program_inspect, for the program that it runs. */
bool procfs_inspect(pid_t id, struct program *program);

/* A descriptor of ours for the same open file, or -1. It needs leave to trace the process. */
int procfs_borrow(pid_t pid, int fd);

/* From its memory, which Yama may forbid. Returns how many bytes it got. */
size_t procfs_copy(pid_t id, uint64_t address, void *buffer, size_t size);
bool procfs_put(pid_t id, uint64_t address, const void *bytes, size_t size);

#endif
