/* Hints to read ahead, and mappings. */
#include "entry/blocking/blocking.h"
#include "process/next.h"

#include <sys/mman.h>

/* Which file is mapped there is not known, so the current directory stands in for it. */
#define MEMORY_ADVICE_HOOK(name)                                                                   \
    HOOK(int, name, (void *start, size_t length, int advice))                                      \
    {                                                                                              \
        if (advice != MADV_WILLNEED && advice != POPULATE_FOR_READING)                             \
            return NEXT(name)(start, length, advice);                                              \
        RETURN_METADATA(int, NEXT(name)(start, length, advice), AT_FDCWD, NULL, CALL_LOOK_UP,      \
                        false);                                                                    \
    }

/* Only so that a warning can name the cause. An allocator may call this before the loader can be
 * asked for libc's. */
#define MAP_HOOK(name)                                                                             \
    HOOK(void *, name,                                                                             \
         (void *start, size_t length, int protection, int flags, int fd, off_t offset))            \
    {                                                                                              \
        if (process.phase == PROCESS_STARTING)                                                     \
            return word_as_pointer(                                                                \
                with_errno(raw_syscall(SYS_mmap, (const long[]){(long)start, (long)length,         \
                                                                protection, flags, fd, offset}))); \
        if (!(flags & MAP_ANONYMOUS) && length >= MIB)                                             \
            prefetch_note_mapping(fd);                                                             \
        return NEXT(name)(start, length, protection, flags, fd, offset);                           \
    }

enum {
    POPULATE_FOR_READING = 22, /* older headers lack MADV_POPULATE_READ */
};

/* clang-format off */
HOOK_AS_CALL(int, posix_fadvise, prefetch_run(&call, true))
HOOK_AS_CALL(int, posix_fadvise64, prefetch_run(&call, true))
HOOK_AS_CALL(ssize_t, readahead, prefetch_run(&call, false))

/* A sanitizer calls this as it starts, before any code that it has instrumented can run. */
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
MEMORY_ADVICE_HOOK(madvise)
MAP_HOOK(mmap)
MAP_HOOK(mmap64)
#endif
MEMORY_ADVICE_HOOK(posix_madvise)
