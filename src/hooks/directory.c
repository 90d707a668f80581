/* Reading directories, and changing the names in them. */
#include "cache/dropping.h"
#include "entry/blocking/blocking.h"
#include "process/next.h"

#include <dirent.h>

#define CHANGE_HOOK(name, parameters, arguments, at)                                               \
    METADATA_HOOK(int, name, parameters, arguments, at, path, CALL_CHANGE, result != 0)

/* The name's file may go with it. */
#define FREEING_HOOK(name, parameters, call, at)                                                   \
    HOOK(int, name, parameters)                                                                    \
    {                                                                                              \
        RETURN_FREEING(int, call, at, path, path != NULL, false, 0, CALL_CHANGE, result != 0);     \
    }

#define REMOVE_HOOK(name, parameters, arguments, at)                                               \
    FREEING_HOOK(name, parameters, NEXT(name) arguments, at)

#define RENAME_HOOK(name, parameters, arguments, at)                                               \
    FREEING_HOOK(name, parameters, renamed(NEXT(name) arguments, at, path), at)

static int renamed(int result, int at, const char *path)
{
    if (result == 0)
        tails_note_rename(at, path);
    return result;
}

#define READ_HOOK(name)                                                                            \
    METADATA_HOOK(void *, name, (DIR * directory), (directory), dirfd(directory), NULL,            \
                  CALL_LOOK_UP, false)

#define SCAN_HOOK(name)                                                                            \
    METADATA_HOOK(int, name,                                                                       \
                  (const char *path, void *names, any_function *filter, any_function *order),      \
                  (path, names, filter, order), AT_FDCWD, path, CALL_LOOK_UP, result < 0)

/* clang-format off */
REMOVE_HOOK(unlink, (const char *path), (path), AT_FDCWD)
REMOVE_HOOK(remove, (const char *path), (path), AT_FDCWD)
CHANGE_HOOK(rmdir, (const char *path), (path), AT_FDCWD)
REMOVE_HOOK(unlinkat, (int at, const char *path, int flags), (at, path, flags), at)
/* A sanitizer calls this one before instrumented code can run. */
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
CHANGE_HOOK(mkdir, (const char *path, mode_t mode), (path, mode), AT_FDCWD)
#endif
CHANGE_HOOK(mkdirat, (int at, const char *path, mode_t mode), (at, path, mode), at)
RENAME_HOOK(rename, (const char *old, const char *path), (old, path), AT_FDCWD)
RENAME_HOOK(renameat, (int from, const char *old, int at, const char *path), (from, old, at, path),
            at)
RENAME_HOOK(renameat2, (int from, const char *old, int at, const char *path, unsigned flags),
            (from, old, at, path, flags), at)
CHANGE_HOOK(link, (const char *old, const char *path), (old, path), AT_FDCWD)
CHANGE_HOOK(linkat, (int from, const char *old, int at, const char *path, int flags),
            (from, old, at, path, flags), at)

CHANGE_HOOK(symlink, (const char *text, const char *path), (text, path), AT_FDCWD)
CHANGE_HOOK(symlinkat, (const char *text, int at, const char *path), (text, at, path), at)
CHANGE_HOOK(mknod, (const char *path, mode_t mode, dev_t device), (path, mode, device), AT_FDCWD)
CHANGE_HOOK(mknodat, (int at, const char *path, mode_t mode, dev_t device),
            (at, path, mode, device), at)
READ_HOOK(readdir)
READ_HOOK(readdir64)
SCAN_HOOK(scandir)
SCAN_HOOK(scandir64)

METADATA_HOOK(DIR *, opendir, (const char *path), (path), AT_FDCWD, path, CALL_LOOK_UP,
              result == NULL)
METADATA_HOOK(ssize_t, getdents64, (int fd, void *buffer, size_t size), (fd, buffer, size), fd,
              NULL, CALL_LOOK_UP, result < 0)
