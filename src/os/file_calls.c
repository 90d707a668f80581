#include "os/file_calls.h"

#include <sys/syscall.h>

static const struct file_call file_calls[] = {
    {SYS_read, CALL_READ, .fd = 1, .length = 3},
    {SYS_pread64, CALL_READ, .fd = 1, .length = 3, .offset = 4},
    {SYS_readv, CALL_READ, .fd = 1},
    {SYS_preadv, CALL_READ, .fd = 1, .offset = 4},
    {SYS_preadv2, CALL_READ, .fd = 1, .offset = 4},
    {SYS_write, CALL_WRITE, .fd = 1, .length = 3},
    {SYS_pwrite64, CALL_WRITE, .fd = 1, .length = 3, .offset = 4},
    {SYS_writev, CALL_WRITE, .fd = 1},
    {SYS_pwritev, CALL_WRITE, .fd = 1, .offset = 4},
    {SYS_pwritev2, CALL_WRITE, .fd = 1, .offset = 4},
    {SYS_copy_file_range, CALL_COPY, .fd = 1, .offset = 2, .target = 3, .target_offset = 4,
     .length = 5},
    {SYS_splice, CALL_COPY, .fd = 1, .offset = 2, .target = 3, .target_offset = 4, .length = 5},
    {SYS_sendfile, CALL_COPY, .target = 1, .fd = 2, .offset = 3, .length = 4},
    {SYS_fsync, CALL_FLUSH, .fd = 1},
    {SYS_fdatasync, CALL_FLUSH, .fd = 1},
    {SYS_sync_file_range, CALL_FLUSH, .fd = 1},
    {SYS_readahead, CALL_PREFETCH, .fd = 1, .offset = 2, .length = 3},
    {SYS_fadvise64, CALL_PREFETCH, .fd = 1, .offset = 2, .length = 3},
    {SYS_getdents64, CALL_LOOK_UP, .fd = 1},
    {SYS_newfstatat, CALL_LOOK_UP, .fd = 1, .path = 2},
    {SYS_statx, CALL_LOOK_UP, .fd = 1, .path = 2},
    {SYS_openat, CALL_LOOK_UP, .fd = 1, .path = 2},
    {SYS_unlinkat, CALL_CHANGE, .fd = 1, .path = 2, .removes = true},
    {SYS_mkdirat, CALL_CHANGE, .fd = 1, .path = 2},
    {SYS_renameat, CALL_CHANGE, .fd = 1, .path = 2},
    {SYS_renameat2, CALL_CHANGE, .fd = 1, .path = 2},
    {SYS_linkat, CALL_CHANGE, .fd = 3, .path = 4},
    {SYS_symlinkat, CALL_CHANGE, .fd = 2, .path = 3},
    {SYS_fchownat, CALL_CHANGE, .fd = 1, .path = 2},
    {SYS_fchmodat, CALL_CHANGE, .fd = 1, .path = 2},
    {SYS_utimensat, CALL_CHANGE, .fd = 1, .path = 2},
    {SYS_fchown, CALL_CHANGE, .fd = 1},
    {SYS_fchmod, CALL_CHANGE, .fd = 1},
    {SYS_truncate, CALL_CHANGE, .path = 1},
    {SYS_ftruncate, CALL_CHANGE, .fd = 1},
#ifdef SYS_unlink
    {SYS_getdents, CALL_LOOK_UP, .fd = 1},
    {SYS_stat, CALL_LOOK_UP, .path = 1},
    {SYS_lstat, CALL_LOOK_UP, .path = 1},
    {SYS_open, CALL_LOOK_UP, .path = 1},
    {SYS_unlink, CALL_CHANGE, .path = 1, .removes = true},
    {SYS_rmdir, CALL_CHANGE, .path = 1},
    {SYS_mkdir, CALL_CHANGE, .path = 1},
    {SYS_rename, CALL_CHANGE, .path = 1},
#endif
};

const struct file_call *file_call_find(long number)
{
    for (size_t i = 0; i < ARRAY_LENGTH(file_calls); i++) {
        if (file_calls[i].number == number)
            return &file_calls[i];
    }
    return NULL;
}
