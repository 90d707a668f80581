/* Keeping the kernel's order. The kernel would have had a held request since its submission, so a
 * later call that could tell the difference must first send it. That goes by the file, whatever
 * descriptor or name the call uses. While nothing is held, each of these does next to nothing. */
#ifndef RWSCHED_CALL_ORDER_H
#define RWSCHED_CALL_ORDER_H

#include "call/split.h"
#include "process/holders.h"

#include <string.h>
#include <sys/stat.h>

enum file_use {
    USES_SIZE,     /* stat, fsync, a seek to the end */
    USES_CONTENTS, /* reads any of it */
    EXTENDS_FILE,  /* changes the size alone */
    CHANGES_FILE,  /* truncates it, or sets what a write also sets */
    OPENS_FOR_WRITING,
};

void order_before_fd(int fd, enum file_use use);

/* `flags` are those of fstatat. `path` may be a bad pointer, or NULL for the descriptor itself. */
void order_before_path(int directory_fd, const char *path, int flags, enum file_use use);

void order_before_fopen(const char *path, const char *mode);

/* Before a read or write. `own_context` is as in struct file_access. */
void order_before_transfer(const struct route *route, const struct extent *extent,
                           const void *own_context);

/* Before a copy or a stream's call, which may use the offset and any part of the file. */
void order_before_any_transfer(const struct route *route);

#endif
