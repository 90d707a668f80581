/* Calls that reach the disk without reading or writing the program's data: those on names, inodes
 * and directories. Nothing says beforehand what one will need, so it is timed, and one that was
 * slow pays for what the kernel counted (cache/strays.h). */
#ifndef RWSCHED_ENTRY_BLOCKING_METADATA_H
#define RWSCHED_ENTRY_BLOCKING_METADATA_H

#include "cache/strays.h"
#include "os/clock.h"
#include "os/file_calls.h"
#include "process/process.h"

static inline uint64_t metadata_begin(void)
{
    return process_is_active() ? quick_now() : 0;
}

/* `path` is NULL for the descriptor itself. Reads errno if the call has failed. */
void metadata_end(uint64_t began, int at, const char *path, enum call_kind kind, bool has_failed);

/* For a call that removes a name, or with `is_cut` shortens a file to `length`. Waits until it may
 * free the blocks, and returns how many bytes those are, if that is to be charged on `route`. */
uint64_t metadata_before_freeing(int at, const char *path, bool is_cut, off_t length,
                                 struct route *route);

/* The end of a hook. `has_failed` is in terms of `result`. */
#define RETURN_FREEING(type, call, at, path, frees, is_cut, length, kind, has_failed)              \
    do {                                                                                           \
        struct route route;                                                                        \
        const uint64_t freed =                                                                     \
            (frees) ? metadata_before_freeing(at, path, is_cut, length, &route) : 0;               \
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
