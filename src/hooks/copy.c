/* copy_file_range, splice and sendfile. */
#include "entry/blocking/copy.h"
#include "files/fd_table.h"

typedef ssize_t range_function(int, off_t *, int, off_t *, size_t, unsigned);
typedef ssize_t sendfile_function(int, int, off_t *, size_t);

static ssize_t forward_range(const struct copy *copy, size_t length)
{
    return ((range_function *)copy->next)(copy->from, copy->from_offset, copy->to, copy->to_offset,
                                          length, copy->flags);
}

static ssize_t forward_sendfile(const struct copy *copy, size_t length)
{
    return ((sendfile_function *)copy->next)(copy->to, copy->from, copy->from_offset, length);
}

#define RANGE_HOOK(name)                                                                           \
    HOOK(ssize_t, name,                                                                            \
         (int from, off_t *from_offset, int to, off_t *to_offset, size_t length, unsigned flags))  \
    {                                                                                              \
        return copy_run(&(struct copy){from, to, from_offset, to_offset, length, flags,            \
                                       (any_function *)NEXT(name), forward_range});                \
    }

#define SENDFILE_HOOK(name)                                                                        \
    HOOK(ssize_t, name, (int to, int from, off_t *offset, size_t length))                          \
    {                                                                                              \
        return copy_run(&(struct copy){from, to, offset, NULL, length, 0,                          \
                                       (any_function *)NEXT(name), forward_sendfile});             \
    }

/* clang-format off */
RANGE_HOOK(copy_file_range)
RANGE_HOOK(splice)
SENDFILE_HOOK(sendfile)
SENDFILE_HOOK(sendfile64)
