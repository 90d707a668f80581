/* read, write and their positioned, vectored, large-file and fortified forms; and copies. */
#include "call/split.h"
#include "entry/blocking/blocking.h"

/* `scheduled` is the call for a descriptor that is not known to pass. */
#define TRANSFER_HOOK(name, parameters, arguments, scheduled)                                      \
    HOOK(ssize_t, name, parameters)                                                                \
    {                                                                                              \
        any_function *const next = (any_function *)NEXT(name);                                     \
        return fd_passes(fd) ? ((next_type_##name *)next)arguments : scheduled;                    \
    }

#define BUFFER_HOOK(name, run)                                                                     \
    TRANSFER_HOOK(name, (int fd, void *buffer, size_t size), (fd, buffer, size),                   \
                  run(fd, buffer, size, SHARED_OFFSET, next, FORM_BUFFER))

#define BUFFER_AT_HOOK(name, run)                                                                  \
    TRANSFER_HOOK(name, (int fd, void *buffer, size_t size, off_t offset),                         \
                  (fd, buffer, size, offset), run(fd, buffer, size, offset, next, FORM_BUFFER_AT))

#define RUN_VECTOR(form, operation, offset, flags)                                                 \
    transfer_run(&(struct transfer){next, form, operation, fd, count, vector, offset, flags, NULL})

#define VECTOR_HOOK(name, operation)                                                               \
    TRANSFER_HOOK(name, (int fd, const struct iovec *vector, int count), (fd, vector, count),      \
                  RUN_VECTOR(FORM_VECTOR, operation, 0, 0))

#define VECTOR_AT_HOOK(name, operation)                                                            \
    TRANSFER_HOOK(name, (int fd, const struct iovec *vector, int count, off_t offset),             \
                  (fd, vector, count, offset), RUN_VECTOR(FORM_VECTOR_AT, operation, offset, 0))

#define VECTOR_AT_FLAGS_HOOK(name, operation)                                                      \
    TRANSFER_HOOK(name, (int fd, const struct iovec *vector, int count, off_t offset, int flags),  \
                  (fd, vector, count, offset, flags),                                              \
                  RUN_VECTOR(FORM_VECTOR_AT_FLAGS, operation, offset, flags))

#define COPY_HOOK(name, number) HOOK_AS_CALL(ssize_t, name, copy_run(file_call_find(number), &call))

/* clang-format off */
COPY_HOOK(copy_file_range, SYS_copy_file_range)
COPY_HOOK(splice, SYS_splice)
COPY_HOOK(sendfile, SYS_sendfile)
COPY_HOOK(sendfile64, SYS_sendfile)
BUFFER_HOOK(read, transfer_read)
BUFFER_HOOK(__read, transfer_read)
BUFFER_HOOK(write, transfer_write)
BUFFER_HOOK(__write, transfer_write)

BUFFER_AT_HOOK(pread, transfer_read)
BUFFER_AT_HOOK(pread64, transfer_read)
BUFFER_AT_HOOK(__pread64, transfer_read)
BUFFER_AT_HOOK(pwrite, transfer_write)
BUFFER_AT_HOOK(pwrite64, transfer_write)
BUFFER_AT_HOOK(__pwrite64, transfer_write)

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
