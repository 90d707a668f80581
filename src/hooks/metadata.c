/* Calls on inodes. They move no data, but may need the disk, and can tell whether a held request
 * has reached the kernel. */
#include "call/order.h"
#include "entry/blocking/blocking.h"
#include "entry/step.h"
#include "process/next.h"

#define FD_HOOK(name, parameters, arguments, use)                                                  \
    HOOK_AFTER(order_before_fd(fd, use), int, name, parameters, arguments)

#define PATH_HOOK(name, parameters, arguments, directory, flags, use)                              \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        order_before_path(directory, path, flags, use);                                            \
        RETURN_METADATA(int, NEXT(name) arguments, directory, path,                                \
                        (use) == CHANGES_FILE ? CALL_CHANGE : CALL_LOOK_UP, result != 0);          \
    }

#define TRUNCATE_HOOK(name, parameter, argument, at, path)                                         \
    HOOK(int, name, (parameter, off_t length))                                                     \
    {                                                                                              \
        order_before_path(at, path, 0, CHANGES_FILE);                                              \
        RETURN_FREEING(int, NEXT(name)(argument, length), at, path, true, true, length,            \
                       CALL_CHANGE, result != 0);                                                  \
    }

#define FD_CHANGE_HOOK(name, parameters, arguments)                                                \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        order_before_fd(fd, CHANGES_FILE);                                                         \
        RETURN_METADATA(int, NEXT(name) arguments, fd, NULL, CALL_CHANGE, result != 0);            \
    }

/* A call in its three forms: by path, on a link itself, and by descriptor. */
#define ATTRIBUTE_HOOKS(name, arguments, ...)                                                      \
    PATH_HOOK(name, (const char *path, __VA_ARGS__), (path, UNPACK arguments), AT_FDCWD, 0,        \
              CHANGES_FILE)                                                                        \
    PATH_HOOK(l##name, (const char *path, __VA_ARGS__), (path, UNPACK arguments), AT_FDCWD,        \
              AT_SYMLINK_NOFOLLOW, CHANGES_FILE)                                                   \
    FD_CHANGE_HOOK(f##name, (int fd, __VA_ARGS__), (fd, UNPACK arguments))
#define UNPACK(...) __VA_ARGS__

/* The older forms take the version of the structure first. */
#define STAT_HOOKS(suffix)                                                                         \
    FD_HOOK(fstat##suffix, (int fd, void *status), (fd, status), USES_SIZE)                        \
    PATH_HOOK(stat##suffix, (const char *path, void *status), (path, status), AT_FDCWD, 0,         \
              USES_SIZE)                                                                           \
    PATH_HOOK(lstat##suffix, (const char *path, void *status), (path, status), AT_FDCWD,           \
              AT_SYMLINK_NOFOLLOW, USES_SIZE)                                                      \
    PATH_HOOK(fstatat##suffix, (int at, const char *path, void *status, int flags),                \
              (at, path, status, flags), at, flags, USES_SIZE)                                     \
    FD_HOOK(__fxstat##suffix, (int version, int fd, void *status), (version, fd, status),          \
            USES_SIZE)                                                                             \
    PATH_HOOK(__xstat##suffix, (int version, const char *path, void *status),                      \
              (version, path, status), AT_FDCWD, 0, USES_SIZE)                                     \
    PATH_HOOK(__lxstat##suffix, (int version, const char *path, void *status),                     \
              (version, path, status), AT_FDCWD, AT_SYMLINK_NOFOLLOW, USES_SIZE)                   \
    PATH_HOOK(__fxstatat##suffix,                                                                  \
              (int version, int at, const char *path, void *status, int flags),                    \
              (version, at, path, status, flags), at, flags, USES_SIZE)

#define SIZE_HOOKS(suffix)                                                                         \
    TRUNCATE_HOOK(ftruncate##suffix, int fd, fd, fd, NULL)                                         \
    TRUNCATE_HOOK(truncate##suffix, const char *path, path, AT_FDCWD, path)                        \
    FD_HOOK(posix_fallocate##suffix, (int fd, off_t offset, off_t length), (fd, offset, length),   \
            EXTENDS_FILE)

#define SEEK_HOOK(name)                                                                            \
    HOOK(off_t, name, (int fd, off_t offset, int whence))                                          \
    {                                                                                              \
        step_before_seek(fd);                                                                      \
        if (whence > SEEK_CUR)                                                                     \
            order_before_fd(fd, whence == SEEK_END ? USES_SIZE : USES_CONTENTS);                   \
        return NEXT(name)(fd, offset, whence);                                                     \
    }

/* clang-format off */
STAT_HOOKS()
STAT_HOOKS(64)
PATH_HOOK(statx, (int at, const char *path, int flags, unsigned mask, void *status),
          (at, path, flags, mask, status), at, flags, USES_SIZE)

SIZE_HOOKS()
SIZE_HOOKS(64)
SEEK_HOOK(lseek)
SEEK_HOOK(lseek64)

/* A write sets the file's time, and clears its set-user-ID bit, when it is submitted. */
ATTRIBUTE_HOOKS(utimes, (times), const void *times)
ATTRIBUTE_HOOKS(chmod, (mode), mode_t mode)
ATTRIBUTE_HOOKS(chown, (user, group), uid_t user, gid_t group)
ATTRIBUTE_HOOKS(setxattr, (key, value, size, flags), const char *key, const void *value,
                size_t size, int flags)
ATTRIBUTE_HOOKS(removexattr, (key), const char *key)
FD_CHANGE_HOOK(futimens, (int fd, const void *times), (fd, times))
PATH_HOOK(utime, (const char *path, const void *times), (path, times), AT_FDCWD, 0, CHANGES_FILE)
PATH_HOOK(futimesat, (int at, const char *path, const void *times), (at, path, times), at, 0,
          CHANGES_FILE)
PATH_HOOK(utimensat, (int at, const char *path, const void *times, int flags),
          (at, path, times, flags), at, flags, CHANGES_FILE)
PATH_HOOK(fchownat, (int at, const char *path, uid_t user, gid_t group, int flags),
          (at, path, user, group, flags), at, flags, CHANGES_FILE)
PATH_HOOK(fchmodat, (int at, const char *path, mode_t mode, int flags), (at, path, mode, flags), at,
          flags, CHANGES_FILE)
