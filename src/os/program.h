/* What kind of program a file is, and so whether the library can serve it. */
#ifndef RWSCHED_OS_PROGRAM_H
#define RWSCHED_OS_PROGRAM_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>

enum program_kind {
    PROGRAM_SERVED, /* or we cannot tell */
    PROGRAM_STATIC,
    PROGRAM_GO,
    PROGRAM_OTHER_LOADER, /* which would refuse to start it with the library */
    PROGRAM_OUT_OF_REACH, /* of the library's file, as in a chroot */
    PROGRAM_32_BIT,
};

struct program {
    enum program_kind kind;
    const char *privilege; /* as in "is setuid", or NULL */
    bool gains_privilege;  /* if this process starts it */
    const char *path;      /* its own, or its interpreter's */
    char interpreter[256];
};

/* Notes which loader is ours. */
void program_start(void);

/* Looks for a name as execvp does. `directories` may be NULL. The first gives the room needed. */
size_t program_longest_path(const char *name, const char *directories);
bool program_find(const char *name, const char *directories, char *path, size_t size);

/* Returns false unless this process may execute it. `path` may be a bad pointer. */
bool program_inspect(const char *path, struct program *program);

/* As in "is statically linked". */
const char *program_describe(enum program_kind kind);

#endif
