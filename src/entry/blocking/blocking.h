/* The ways in for calls that block until their work is done. */
#ifndef RWSCHED_ENTRY_BLOCKING_BLOCKING_H
#define RWSCHED_ENTRY_BLOCKING_BLOCKING_H

#include "cache/strays.h"
#include "call/split.h"
#include "domain/counters.h"
#include "os/clock.h"
#include "os/file_calls.h"
#include "process/next.h"
#include "process/process.h"

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* The signature of the function that the program called. */
enum transfer_form {
    FORM_BUFFER,          /* read, write */
    FORM_BUFFER_AT,       /* pread, pwrite */
    FORM_VECTOR,          /* readv, writev */
    FORM_VECTOR_AT,       /* preadv, pwritev */
    FORM_VECTOR_AT_FLAGS, /* preadv2, pwritev2 */
};

struct transfer {
    any_function *next;
    enum transfer_form form;
    enum operation operation;
    int fd;
    int count;
    const struct iovec *segments;
    int64_t offset;
    int flags;
    const long *system_call; /* if `next` is syscall(2), the number to give it */
};

/* Returns what `next` would, with the same errno. */
ssize_t transfer_run(const struct transfer *transfer);

/* The same for the two forms with one buffer. The arguments fit in registers, so a hook can jump
 * here and leave no frame: each return after a system call costs a misprediction. */
ssize_t transfer_read(int fd, void *buffer, size_t size, off_t offset, any_function *next,
                      enum transfer_form form);
ssize_t transfer_write(int fd, void *buffer, size_t size, off_t offset, any_function *next,
                       enum transfer_form form);

/* `form` is that of the system call with the same arguments. */
ssize_t copy_run(const struct file_call *form, const struct next_call *call);

enum dataless {
    FLUSHES_FILE,
    FLUSHES_RANGE, /* as far as the disk's cache */
    DISCARDS,
    WRITES_ZEROS, /* of which a block device may have to be sent every byte */
};

/* Makes the call, whose first word is the descriptor, when its turn has come. */
int dataless_run(const struct next_call *command, enum dataless kind, uint64_t length);

/* Makes a call of readahead, or with `is_advice` of posix_fadvise. */
int prefetch_run(const struct next_call *hint, bool is_advice);

/* The program maps a large part of a file. */
void prefetch_note_mapping(int fd);

static inline uint64_t metadata_begin(void)
{
    return process_is_active() ? quick_now() : 0;
}

/* `path` is NULL for the descriptor itself. Reads errno if the call has failed. */
void metadata_end(uint64_t began, int at, const char *path, enum call_kind kind, bool has_failed);

/* The end of a hook. `has_failed` is in terms of `result`. */
#define RETURN_FREEING(type, call, at, path, frees, is_cut, length, kind, has_failed)              \
    do {                                                                                           \
        struct route route;                                                                        \
        const uint64_t freed = (frees) ? freeing_before(at, path, is_cut, length, &route) : 0;     \
        const uint64_t began = metadata_begin();                                                   \
        type result = (call);                                                                      \
        if (freed != 0 && !(has_failed))                                                           \
            freeing_charge(&route, freed);                                                         \
        metadata_end(began, at, path, kind, has_failed);                                           \
        return result;                                                                             \
    } while (0)

#define RETURN_METADATA(type, call, at, path, kind, has_failed)                                    \
    RETURN_FREEING(type, call, at, path, false, false, 0, kind, has_failed)

#define METADATA_HOOK(type, name, parameters, arguments, at, path, kind, has_failed)               \
    HOOK(type, name, parameters)                                                                   \
    {                                                                                              \
        RETURN_METADATA(type, NEXT(name) arguments, at, path, kind, has_failed);                   \
    }

#endif
