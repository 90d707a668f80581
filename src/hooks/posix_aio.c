/* aio_read(3) and its kin. */
#include "entry/submission.h"

#include "process/next.h"

#define AIO_HOOKS(suffix)                                                                          \
    HOOK_AFTER(posix_aio_before(request, LIO_READ), int, aio_read##suffix,                         \
               (struct aiocb * request), (request))                                                \
    HOOK_AFTER(posix_aio_before(request, LIO_WRITE), int, aio_write##suffix,                       \
               (struct aiocb * request), (request))                                                \
    HOOK_AFTER(posix_aio_before_flush(request, kind), int, aio_fsync##suffix,                      \
               (int kind, struct aiocb *request), (kind, request))                                 \
    HOOK(int, lio_listio##suffix, (int mode, struct aiocb *const *list, int count, void *notice))  \
    {                                                                                              \
        for (int i = 0; i < count && (mode == LIO_WAIT || mode == LIO_NOWAIT); i++) {              \
            if (list[i] != NULL)                                                                   \
                posix_aio_before(list[i], list[i]->aio_lio_opcode);                                \
        }                                                                                          \
        return NEXT(lio_listio##suffix)(mode, list, count, notice);                                \
    }                                                                                              \
    HOOK(ssize_t, aio_return##suffix, (struct aiocb * request))                                    \
    {                                                                                              \
        const ssize_t result = NEXT(aio_return##suffix)(request);                                  \
        posix_aio_after(request, result);                                                          \
        return result;                                                                             \
    }

/* clang-format off */
AIO_HOOKS()
AIO_HOOKS(64)
