/* The supervised processes' open files, each with a descriptor of our own for the same file. The
 * scheduler classifies that, and starts readahead and writeback on it. It is never a copy of
 * theirs, which would keep their locks and could take their errors.
 *
 * Callers hold the supervisor's lock, unless a function says otherwise. Nothing that is done under
 * it may ask a file system, whose server could be a process that we hold. */
#ifndef RWSCHED_SUPERVISOR_OPEN_FILES_H
#define RWSCHED_SUPERVISOR_OPEN_FILES_H

#include "files/classify.h"
#include "supervisor/hosts.h"

struct file_key {
    pid_t pid;
    int fd;
};

struct open_file {
    struct file_key key;
    struct host *host;
    uint64_t identity;
    size_t references; /* the table has one */
    int own_fd;
    _Atomic long status_flags;
    _Atomic bool is_reopened;  /* or that was tried; before, our descriptor is O_PATH */
    _Atomic bool passes;       /* it is known to be no file that is scheduled */
    _Atomic uint64_t held_for; /* since a call on it was last counted */
    pid_t last_user;
    uint64_t used_at;
    UT_hash_handle hh;
};

/* What match lines can ask about a call. */
struct caller {
    char thread_name[16];
    char title[128];
};

void open_files_start(void);

/* What a thread's descriptor names now, with a reference for the caller, and its file offset or
 * where it would append. NULL unless it may be scheduled. */
struct open_file *open_files_find(struct host *host, pid_t thread, int fd, int64_t *position);

/* These take a file out of the table, and give the caller the table's reference; or NULL. The
 * second takes any that is `pid`'s, or with 0 anybody's, and was last used before that time. */
struct open_file *open_files_take(pid_t pid, int fd);
struct open_file *open_files_take_any(pid_t pid, uint64_t used_before);

/* Without the lock. Says whose file is classified from now on, until the next such call. */
void open_file_assume(const struct open_file *file, const struct caller *caller,
                      struct principal *facts);

/* Without the lock, once it is assumed. Returns false if the call passes through. */
bool open_file_route(struct open_file *file, enum operation operation, uint64_t size,
                     struct route *route);

/* Without the lock, when the last reference has gone. The caller then releases its host. */
void open_file_close(struct open_file *file);

#endif
