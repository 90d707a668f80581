/* read, write and their positioned, vectored, large-file and fortified forms. */
#include "entry/blocking/transfer.h"

#include "call/split.h"

#define BUFFER_HOOK(name, pointer, run)                                                            \
    HOOK(ssize_t, name, (int fd, pointer buffer, size_t size))                                     \
    {                                                                                              \
        if (fd_passes(fd))                                                                         \
            return NEXT(name)(fd, buffer, size);                                                   \
        return run(fd, buffer, size, SHARED_OFFSET, (any_function *)NEXT(name), FORM_BUFFER);      \
    }

#define BUFFER_AT_HOOK(name, pointer, run)                                                         \
    HOOK(ssize_t, name, (int fd, pointer buffer, size_t size, off_t offset))                       \
    {                                                                                              \
        if (fd_passes(fd))                                                                         \
            return NEXT(name)(fd, buffer, size, offset);                                           \
        return run(fd, buffer, size, offset, (any_function *)NEXT(name), FORM_BUFFER_AT);          \
    }

#define VECTOR_HOOK(name, operation)                                                               \
    HOOK(ssize_t, name, (int fd, const struct iovec *segments, int count))                         \
    {                                                                                              \
        if (fd_passes(fd))                                                                         \
            return NEXT(name)(fd, segments, count);                                                \
        return transfer_run(&(struct transfer){(any_function *)NEXT(name), FORM_VECTOR, operation, \
                                               fd, count, segments, 0, 0, NULL});                  \
    }

#define VECTOR_AT_HOOK(name, operation)                                                            \
    HOOK(ssize_t, name, (int fd, const struct iovec *segments, int count, off_t offset))           \
    {                                                                                              \
        if (fd_passes(fd))                                                                         \
            return NEXT(name)(fd, segments, count, offset);                                        \
        return transfer_run(&(struct transfer){(any_function *)NEXT(name), FORM_VECTOR_AT,         \
                                               operation, fd, count, segments, offset, 0, NULL});  \
    }

#define VECTOR_AT_FLAGS_HOOK(name, operation)                                                      \
    HOOK(ssize_t, name,                                                                            \
         (int fd, const struct iovec *segments, int count, off_t offset, int flags))               \
    {                                                                                              \
        if (fd_passes(fd))                                                                         \
            return NEXT(name)(fd, segments, count, offset, flags);                                 \
        return transfer_run(&(struct transfer){(any_function *)NEXT(name), FORM_VECTOR_AT_FLAGS,   \
                                               operation, fd, count, segments, offset, flags,      \
                                               NULL});                                             \
    }

/* clang-format off */
BUFFER_HOOK(read, void *, transfer_read)
BUFFER_HOOK(__read, void *, transfer_read)
BUFFER_HOOK(write, const void *, transfer_write)
BUFFER_HOOK(__write, const void *, transfer_write)

BUFFER_AT_HOOK(pread, void *, transfer_read)
BUFFER_AT_HOOK(pread64, void *, transfer_read)
BUFFER_AT_HOOK(__pread64, void *, transfer_read)
BUFFER_AT_HOOK(pwrite, const void *, transfer_write)
BUFFER_AT_HOOK(pwrite64, const void *, transfer_write)
BUFFER_AT_HOOK(__pwrite64, const void *, transfer_write)

VECTOR_HOOK(readv, OP_READ)
VECTOR_HOOK(writev, OP_WRITE)

VECTOR_AT_HOOK(preadv, OP_READ)
VECTOR_AT_HOOK(preadv64, OP_READ)
VECTOR_AT_HOOK(pwritev, OP_WRITE)
VECTOR_AT_HOOK(pwritev64, OP_WRITE)

VECTOR_AT_FLAGS_HOOK(preadv2, OP_READ)
VECTOR_AT_FLAGS_HOOK(preadv64v2, OP_READ)
VECTOR_AT_FLAGS_HOOK(pwritev2, OP_WRITE)
VECTOR_AT_FLAGS_HOOK(pwritev64v2, OP_WRITE)

/* An overflow goes to libc, which ends the program. */
HOOK(ssize_t, __read_chk, (int fd, void *buffer, size_t size, size_t room))
/* clang-format on */
{
    return size > room ? NEXT(__read_chk)(fd, buffer, size, room) : hook_read(fd, buffer, size);
}

HOOK(ssize_t, __pread_chk, (int fd, void *buffer, size_t size, off_t offset, size_t room))
{
    return size > room ? NEXT(__pread_chk)(fd, buffer, size, offset, room)
                       : hook_pread(fd, buffer, size, offset);
}

HOOK(ssize_t, __pread64_chk, (int fd, void *buffer, size_t size, off_t offset, size_t room))
{
    return size > room ? NEXT(__pread64_chk)(fd, buffer, size, offset, room)
                       : hook_pread64(fd, buffer, size, offset);
}
