/* Calls that make a descriptor, or change what one does. A file is classified on first use, so
 * these only drop what may be left from an earlier owner of the number. */
#include "cache/scratch.h"
#include "call/order.h"
#include "entry/blocking/blocking.h"
#include "entry/blocking/stream.h"
#include "files/classify.h"
#include "files/locks.h"
#include "os/reopen.h"
#include "process/next.h"

#include <fcntl.h>
#include <stdio.h>

static void order_before_open(int directory, const char *path, int flags)
{
    if (path != NULL && ((flags & O_TRUNC) || (flags & O_ACCMODE) != O_RDONLY))
        order_before_path(directory, path, 0, flags & O_TRUNC ? CHANGES_FILE : OPENS_FOR_WRITING);
}

static void note_record_lock(int fd, const struct flock *lock, enum lock_kind kind)
{
    if (lock->l_type != F_UNLCK)
        locks_note(fd, kind);
    else if (lock->l_start == 0 && lock->l_len == 0)
        locks_note(fd, LOCK_NONE);
}

static int control(int (*next)(int, int, ...), int fd, int command, void *argument)
{
    /* O_APPEND and O_DIRECT change what a held request would do. */
    if (command == F_SETFL)
        order_before_fd(fd, CHANGES_FILE);
    else if (reopen_minds(command))
        reopen_before_lock(fd);

    const int result = next(fd, command, argument);

    if (command == F_DUPFD || command == F_DUPFD_CLOEXEC)
        classify_duplicated(result, fd);
    else if (command == F_SETFL && result == 0)
        classify_flags_changed(fd);
    else if (result == 0 && (command == F_SETLK || command == F_SETLKW))
        note_record_lock(fd, argument, LOCK_OF_PROCESS);
    else if (result == 0 && (command == F_OFD_SETLK || command == F_OFD_SETLKW))
        note_record_lock(fd, argument, LOCK_OF_FILE);
    return result;
}

#define LOCK_HOOK(name, parameters, arguments, kind, changes)                                      \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        if ((kind) == LOCK_OF_PROCESS)                                                             \
            reopen_before_lock(fd);                                                                \
        const int result = NEXT(name) arguments;                                                   \
        if (result == 0 && (changes))                                                              \
            locks_note(fd, kind);                                                                  \
        return result;                                                                             \
    }

#define OPEN_BODY(call, at, flags)                                                                 \
    {                                                                                              \
        order_before_open(at, path, flags);                                                        \
        RETURN_FREEING(int, classify_opened(call, at, path), at, path,                             \
                       path != NULL && ((flags)&O_TRUNC), true, 0,                                 \
                       (flags) & (O_CREAT | O_TRUNC) ? CALL_CHANGE : CALL_LOOK_UP, result < 0);    \
    }

#define OPEN_HOOK(name)                                                                            \
    HOOK_OF_WORDS(int, name, (const char *, int, ...), (const char *path, int flags, mode_t mode)) \
    OPEN_BODY(NEXT(name)(path, flags, mode), AT_FDCWD, flags)

#define OPENAT_HOOK(name)                                                                          \
    HOOK_OF_WORDS(int, name, (int, const char *, int, ...),                                        \
                  (int at, const char *path, int flags, mode_t mode))                              \
    OPEN_BODY(NEXT(name)(at, path, flags, mode), at, flags)

#define TEMPORARY_HOOK(name, parameters, arguments)                                                \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        RETURN_METADATA(                                                                           \
            int, scratch_note_made(classify_opened(NEXT(name) arguments, AT_FDCWD, path), path),   \
            AT_FDCWD, path, CALL_CHANGE, result < 0);                                              \
    }

#define PATH_HOOK(name, parameters, arguments, at, open_flags)                                     \
    HOOK(int, name, parameters) OPEN_BODY(NEXT(name) arguments, at, open_flags)

#define FOPEN_HOOK(name)                                                                           \
    HOOK(FILE *, name, (const char *path, const char *mode))                                       \
    {                                                                                              \
        order_before_fopen(path, mode);                                                            \
        RETURN_FREEING(FILE *, stream_opened(NEXT(name)(path, mode), path), AT_FDCWD, path,        \
                       path != NULL && mode[0] == 'w', true, 0,                                    \
                       mode[0] == 'w' ? CALL_CHANGE : CALL_LOOK_UP, result == NULL);               \
    }

#define FCNTL_HOOK(name)                                                                           \
    HOOK_OF_WORDS(int, name, (int, int, ...), (int fd, int command, void *argument))               \
    {                                                                                              \
        return control(NEXT(name), fd, command, argument);                                         \
    }

/* clang-format off */
OPEN_HOOK(open)
OPEN_HOOK(open64)
OPEN_HOOK(__open)
OPEN_HOOK(__open64)
OPENAT_HOOK(openat)
OPENAT_HOOK(openat64)

PATH_HOOK(__open_2, (const char *path, int flags), (path, flags), AT_FDCWD, flags)
PATH_HOOK(__open64_2, (const char *path, int flags), (path, flags), AT_FDCWD, flags)
PATH_HOOK(__openat_2, (int at, const char *path, int flags), (at, path, flags), at, flags)
PATH_HOOK(__openat64_2, (int at, const char *path, int flags), (at, path, flags), at, flags)
PATH_HOOK(creat, (const char *path, mode_t mode), (path, mode), AT_FDCWD, O_TRUNC)
PATH_HOOK(creat64, (const char *path, mode_t mode), (path, mode), AT_FDCWD, O_TRUNC)
TEMPORARY_HOOK(mkstemp, (char *path), (path))
TEMPORARY_HOOK(mkstemp64, (char *path), (path))
TEMPORARY_HOOK(mkostemp, (char *path, int flags), (path, flags))
TEMPORARY_HOOK(mkostemp64, (char *path, int flags), (path, flags))

FOPEN_HOOK(fopen)
FOPEN_HOOK(fopen64)

FCNTL_HOOK(fcntl)
FCNTL_HOOK(fcntl64)
FCNTL_HOOK(__fcntl)
LOCK_HOOK(flock, (int fd, int how), (fd, how), how & LOCK_UN ? LOCK_NONE : LOCK_OF_FILE, true)
LOCK_HOOK(lockf, (int fd, int how, off_t length), (fd, how, length),
          how == F_LOCK || how == F_TLOCK ? LOCK_OF_PROCESS : LOCK_NONE, how != F_TEST)
LOCK_HOOK(lockf64, (int fd, int how, off_t length), (fd, how, length),
          how == F_LOCK || how == F_TLOCK ? LOCK_OF_PROCESS : LOCK_NONE, how != F_TEST)

HOOK(int, dup, (int fd))
/* clang-format on */
{
    return classify_duplicated(NEXT(dup)(fd), fd);
}

HOOK(int, chroot, (const char *path))
{
    const int result = NEXT(chroot)(path);

    classify_root_changed();
    return result;
}
