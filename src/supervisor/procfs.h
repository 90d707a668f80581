/* Reading about the program's threads and processes. Either kind of ID will do. */
#ifndef RWSCHED_SUPERVISOR_PROCFS_H
#define RWSCHED_SUPERVISOR_PROCFS_H

#include "os/text.h"

#include <sys/types.h>

struct procfs_path {
    char text[80];
};

/* /proc/ID/NAME, with a number after it unless that is negative. */
struct procfs_path procfs_path(pid_t id, const char *name, int number);

/* For a file that would otherwise sum all of the process's threads. */
struct procfs_path procfs_thread_path(pid_t id, const char *name);

/* Ends the text with a NUL, and returns its length; 0 on failure. */
size_t procfs_read(struct procfs_path path, char *text, size_t size);

/* The same for a file of any length. The caller frees it. Never NULL, unless memory is short. */
char *procfs_read_all(struct procfs_path path, size_t *length);

/* The number after the first `label` in the text, or 0. */
uint64_t procfs_field(const char *text, const char *label, int base);

/* One field of its file `status`. */
uint64_t procfs_status(pid_t id, const char *label, int base);

/* From its memory, which Yama may forbid. Returns how many bytes it got. */
size_t procfs_copy(pid_t id, uint64_t address, void *buffer, size_t size);

#endif
