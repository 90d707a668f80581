/* Cutting a large direct request into parts.
 *
 * The kernel does a write whole, whatever signal or other writer comes meanwhile. So a write is cut
 * only if the rules ask for that with `max_request`, and so is AIO. A blocking read is cut without
 * being asked if nobody can tell, which is if the file does not change under it. */
#ifndef RWSCHED_CALL_SPLIT_H
#define RWSCHED_CALL_SPLIT_H

#include "files/classify.h"

#include <sys/uio.h>

/* The most that Linux transfers in one call. */
#define MAX_TRANSFER UINT64_C(0x7ffff000)

/* The parts of a copy double up to this while they cost nothing, as clones and cache hits do. */
#define LARGEST_FREE_PART (64 * MIB)

enum {
    MAX_SEGMENTS = 1024,
    SHARED_OFFSET = -1,
};

struct extent {
    const struct iovec *segments;
    size_t count;
    uint64_t length;
    int64_t offset; /* or SHARED_OFFSET */
    int flags;      /* RWF_* */
    bool is_async;  /* its parts would be in flight together */
    /* How much of a direct read lies beyond the end of the file, if split_choose_size had to look.
     * That never reaches the disk, so it is not priced. */
    uint64_t past_eof;
    uint64_t changed_at; /* the file's ctime, if it must still be that after the last part; or 0 */
};

/* What is left of a request. */
struct splitter {
    const struct iovec *segments;
    size_t skip; /* bytes of the first segment that have gone */
    uint64_t remaining;
    uint64_t past_eof;
};

/* Either a run of whole segments, or one chunk of a segment, so that no vector need be copied. */
struct part {
    const struct iovec *segments; /* NULL for a chunk */
    size_t count;
    struct iovec chunk;
    uint64_t length;
    uint64_t past_eof;
};

/* Sums the segments. Returns false if the kernel would refuse them. */
bool extent_measure(struct extent *extent);

/* The same for a vector that is still in the program's memory, and may be a bad pointer. */
bool extent_measure_vector(struct extent *extent);

/* Negative if it cannot be had. */
long extent_start(const struct extent *extent, int fd);

bool extent_appends(const struct extent *extent, const struct route *route);

/* Whether the kernel would get as far as transferring any of it. */
bool extent_is_in_user_space(const struct extent *extent);

/* Whether a write would pass the file size limit, at which the kernel sends a signal. */
bool extent_passes_size_limit(const struct extent *extent, const struct route *route);

/* The size of part that the scheduler would like, or NO_SPLIT. */
uint64_t split_wanted_size(const struct route *route);

/* No more than a chunk, if the route yields. */
uint64_t split_into_chunks(const struct route *route, uint64_t size);

/* A size for equal parts, so that the last is no sliver; or NO_SPLIT. */
uint64_t split_evenly(uint64_t length, uint64_t wanted);

/* Returns the size of part to use: as wanted if that is safe, and otherwise NO_SPLIT. Sets
 * `past_eof` and `changed_at`. */
uint64_t split_choose_size(struct extent *extent, const struct route *route);

/* After the last part: whether a write may have come between two of them. */
bool split_was_overtaken(const struct extent *extent, int fd);

/* Whether an errno from a later part is the result of the whole request, as it would be in the
 * kernel. A short direct read would pass for the end of the file. A short write is left to say how
 * much of the file has changed, except for a bad buffer. */
bool split_error_fails_whole(const struct route *route, long error);

struct splitter splitter_over(const struct extent *extent);

/* The part that reaches the end of the file takes all that lies past it, since the kernel may clear
 * or fault on that much of the buffer. */
bool splitter_is_at_last_part(const struct splitter *splitter, uint64_t part_size);
struct part splitter_next(struct splitter *splitter, uint64_t part_size);

/* Takes the next slice off a debt. A request waits only for those before it, so a large debt that
 * was paid whole would go unfelt. */
struct demand split_off_slice(struct demand *debt);

/* The same for one of so many equal slices. */
struct demand split_off(struct demand *debt, uint32_t slices);

#endif
