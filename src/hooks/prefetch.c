/* Hints to read ahead. */
#include "entry/blocking/prefetch.h"

#include "entry/blocking/metadata.h"
#include "process/next.h"

#include <sys/mman.h>

#define ADVICE_HOOK(name)                                                                          \
    HOOK(int, name, (int fd, off_t offset, off_t length, int advice))                              \
    {                                                                                              \
        const uint64_t began = advice == POSIX_FADV_WILLNEED && length >= 0                        \
                                   ? prefetch_begin(fd, offset, (uint64_t)length)                  \
                                   : 0;                                                            \
        const int result = NEXT(name)(fd, offset, length, advice);                                 \
        prefetch_end(fd, began);                                                                   \
        return result;                                                                             \
    }

/* Which file is mapped there is not known, so the current directory stands in for it. */
#define MEMORY_ADVICE_HOOK(name)                                                                   \
    HOOK(int, name, (void *start, size_t length, int advice))                                      \
    {                                                                                              \
        if (advice != MADV_WILLNEED && advice != POPULATE_FOR_READING)                             \
            return NEXT(name)(start, length, advice);                                              \
        RETURN_METADATA(int, NEXT(name)(start, length, advice), AT_FDCWD, NULL, CALL_LOOK_UP,      \
                        false);                                                                    \
    }

enum {
    POPULATE_FOR_READING = 22, /* older headers lack MADV_POPULATE_READ */
};

/* clang-format off */
ADVICE_HOOK(posix_fadvise)
ADVICE_HOOK(posix_fadvise64)

/* A sanitizer calls this as it starts, before any code that it has instrumented can run. */
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
MEMORY_ADVICE_HOOK(madvise)
#endif
MEMORY_ADVICE_HOOK(posix_madvise)

HOOK(ssize_t, readahead, (int fd, off_t offset, size_t length))
/* clang-format on */
{
    const uint64_t began = prefetch_begin(fd, offset, length);
    const ssize_t result = NEXT(readahead)(fd, offset, length);

    prefetch_end(fd, began);
    return result;
}
